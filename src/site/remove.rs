//! `modbus-s remove`: takes a device, a role, a rule, a client or a further site out of the files.

use anyhow::{Context, ensure};
use files::{Name, RoleName};
use policy::Policy;
use toml_edit::{Document, Item, Table};

use super::Location;
use super::access::no_such_role;
use super::change::{Change, Unconfirmed};
use super::draft::Draft;
use super::edit::Site;
use super::excision::{cut, remove_item, spans};
use super::routes::{ClientFile, server_key};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    kind: Kind,
    name: RoleName,
    /// For a rule, its number in the role. Without it, the rules are listed
    number: Option<usize>,
    /// Only this one of the rule's `addresses`, counted from 0
    #[arg(long, requires = "number")]
    address: Option<u16>,
    /// For a device, on a client's host with routes to several sites: the site's name, or its server's address
    #[arg(long, visible_alias = "server")]
    site: Option<String>,
    #[command(flatten)]
    location: Location,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Kind {
    /// A device, with its routes
    Device,
    /// A role that no client holds
    Role,
    /// One rule of the role that is named
    Rule,
    /// A client, which is cut off at once
    Client,
    /// A site of a client gateway, with its routes
    Site,
}

pub(crate) fn run(
    Arguments { kind, name: RoleName(name), number, address, site: meant, location }: &Arguments,
) -> crate::Verdict {
    ensure!(meant.is_none() || matches!(kind, Kind::Device), "--site goes only with `remove device`");
    ensure!(number.is_none() || matches!(kind, Kind::Rule), "a number goes only with `remove rule`");
    let mut site = Site::open(location)?;
    site.narrow_to(meant.as_deref())?;
    let mut change = Change::new(&site);
    let news = match kind {
        Kind::Device => device(&site, &mut change, name, meant.as_deref())?,
        Kind::Role => role(&site, &mut change, name)?,
        Kind::Rule => super::remove_rule::plan(&site, &mut change, name, *number, *address)?,
        Kind::Client => client(&site, &mut change, name)?,
        Kind::Site => further_site(&site, &mut change, name)?,
    };
    let unconfirmed = if matches!(kind, Kind::Client) { Unconfirmed::Keep } else { Unconfirmed::TakeBack };
    change.apply(unconfirmed)?.report(|| {
        say!("{}", news.join("\n"));
        Ok(())
    })
}

fn device(
    site: &Site,
    change: &mut Change<'_>,
    name: &Name,
    meant: Option<&str>,
) -> anyhow::Result<Vec<String>> {
    let server = site.server.as_ref().map(|config| Draft::open(&config.path)).transpose()?;
    let key = server.as_ref().and_then(|draft| server_key(draft).ok());
    let mut news = Vec::new();
    for config in &site.clients {
        let file = ClientFile::open(&config.path)?;
        let mut routes = file.routes_to_site(key.as_ref(), meant)?;
        routes.retain(|route| route.get("device").and_then(Item::as_str).map(str::trim) == Some(name));
        let positions = positions_of(&file, &routes);
        if !positions.is_empty() {
            news.push(format!("{} has lost {} route(s) to {name}.", config.path.display(), positions.len()));
            change.edit_config(config, without_routes(file, &positions)?)?;
        }
    }
    let Some(mut draft) = server else {
        ensure!(!news.is_empty(), "no route here leads to a device {name}");
        return Ok(news);
    };
    let mut policy = site.policy()?;
    let is_named = Policy::parse(&policy.source())?.devices().contains_key(name);
    if remove_entry(&mut policy, "points", name).is_ok() {
        change
            .edit_policy(policy)
            .with_context(|| format!("first take the points of {name} out of the policy"))?;
        news.push(format!("The policy has lost the map of {name}. A new device of that name has no bounds."));
    }
    if is_named {
        news.push(format!(
            "The policy still names {name}. Its rules would hold for a new device of that name."
        ));
    }
    remove_entry(&mut draft, "device", name)?;
    news.push(format!("Device {name} is removed from {}.", draft.path.display()));
    change.edit_config(site.server()?, draft)?;
    Ok(news)
}

fn role(site: &Site, change: &mut Change<'_>, name: &Name) -> anyhow::Result<Vec<String>> {
    let mut draft = site.policy()?;
    let policy = Policy::parse(&draft.source())?;
    policy.role(name).with_context(|| no_such_role(&policy, name))?;
    let mut clients = policy.clients().chain(policy.revoked_clients());
    if let Some(holder) = clients.find(|client| client.roles.values().any(|held| held == name)) {
        anyhow::bail!("client {0} holds role {name}; first run `modbus-s revoke {0} {name}`", holder.name);
    }
    let ports = super::tls_roles(&Draft::open(&site.server()?.path)?.text);
    if let Some((port, _)) = ports.iter().find(|(_, role)| role == name) {
        anyhow::bail!("the [[tls]] port {port} names role {name}; first take it out of `roles` there");
    }
    remove_entry(&mut draft, "role", name)?;
    change.edit_policy(draft)?;
    Ok(vec![format!("Role {name} is removed.")])
}

fn client(site: &Site, change: &mut Change<'_>, name: &Name) -> anyhow::Result<Vec<String>> {
    let mut draft = site.policy()?;
    remove_entry(&mut draft, "client", name)?;
    change.edit_policy(draft)?;
    Ok(vec![format!("Client {name} is removed. Its public key stays, for the audit log and for alerts.")])
}

fn further_site(site: &Site, change: &mut Change<'_>, name: &Name) -> anyhow::Result<Vec<String>> {
    let mut news = Vec::new();
    for config in &site.clients {
        let file = ClientFile::open(&config.path)?;
        if file.document.get("site").and_then(|sites| sites.get(&**name)).is_none() {
            continue;
        }
        let leads_there =
            |route: &&Table| route.get("site").and_then(Item::as_str).map(str::trim) == Some(name);
        let positions = positions_of(&file, &file.routes().filter(leads_there).collect::<Vec<_>>());
        let mut draft = without_routes(file, &positions)?;
        remove_entry(&mut draft, "site", name)?;
        news.push(format!(
            "{} has lost site {name}, and its {} route(s).",
            config.path.display(),
            positions.len()
        ));
        change.edit_config(config, draft)?;
    }
    ensure!(!news.is_empty(), "no client gateway here has a site {name}");
    Ok(news)
}

fn positions_of(file: &ClientFile, chosen: &[&Table]) -> Vec<usize> {
    let is_chosen = |(_, route): &(usize, &Table)| chosen.iter().any(|other| std::ptr::eq(*route, *other));
    file.all_routes().enumerate().filter(is_chosen).map(|(position, _)| position).collect()
}

fn without_routes(file: ClientFile, positions: &[usize]) -> anyhow::Result<Draft> {
    let path = file.draft.path.display();
    ensure!(
        positions.len() < file.all_routes().count(),
        "{path} would have no route left; add another first, or delete that file"
    );
    let mut draft = file.draft;
    let document = Document::parse(draft.text.clone())?;
    let routes =
        document.get("route").and_then(Item::as_array_of_tables).context("the routes cannot be edited")?;
    cut(&mut draft, positions.iter().filter_map(|position| routes.get(*position)).flat_map(spans).collect());
    Ok(draft)
}

fn remove_entry(draft: &mut Draft, kind: &str, name: &str) -> anyhow::Result<()> {
    ensure!(remove_item(draft, &[kind], name)?, "{} has no {kind} {name}", draft.path.display());
    Ok(())
}
