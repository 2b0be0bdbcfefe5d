//! Man pages and shell completions for all three programs, for packagers.

use std::fs::{self, File};
use std::path::Path;

use clap::CommandFactory;
use clap_complete::Shell;

pub(crate) fn write(dir: &Path) -> crate::Verdict {
    let daemons =
        [daemon::command::<server_gw::ServerGateway>(), daemon::command::<client_gw::ClientGateway>()];
    let pages = dir.join("man/man1");
    fs::create_dir_all(&pages)?;
    for mut command in daemons.into_iter().chain([crate::cli::Cli::command()]) {
        clap_mangen::generate_to(command.clone(), &pages)?;
        let name = command.get_name().to_owned();
        for (shell, folder, file) in [
            (Shell::Bash, "bash-completion/completions", name.clone()),
            (Shell::Zsh, "zsh/vendor-completions", format!("_{name}")),
            (Shell::Fish, "fish/vendor_completions.d", format!("{name}.fish")),
        ] {
            fs::create_dir_all(dir.join(folder))?;
            clap_complete::generate(
                shell,
                &mut command,
                &name,
                &mut File::create(dir.join(folder).join(file))?,
            );
        }
    }
    Ok(true)
}
