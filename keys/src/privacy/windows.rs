//! Who can read a file, by its access list. The system and the administrators count as root does.

use std::fs::File;
use std::io;
use std::os::windows::fs::OpenOptionsExt;
use std::path::Path;

use windows_permissions::constants::{AceType, SeObjectType, SecurityInformation};
use windows_permissions::utilities::current_process_sid;
use windows_permissions::wrappers::{GetSecurityInfo, LookupAccountSid, SetSecurityInfo};
use windows_permissions::{LocalBox, SecurityDescriptor};

const GENERIC_WRITE: u32 = 0x4000_0000;
const READ_CONTROL: u32 = 0x0002_0000;
const WRITE_DAC: u32 = 0x0004_0000;
const WRITE_OWNER: u32 = 0x0008_0000;
/// The system, the administrators, and whoever is the owner.
const PRIVILEGED: [&str; 3] = ["S-1-5-18", "S-1-5-32-544", "S-1-3-4"];

/// Creates a file. A `mode` that is closed to others gives it an access list that inherits nothing.
pub(crate) fn create(path: &Path, mode: u32) -> io::Result<File> {
    let mut options = File::options();
    options.write(true).create_new(true);
    if mode & 0o077 != 0 {
        return options.open(path);
    }
    // At an elevated prompt the owner would be the administrators, and the maker a stranger to the service.
    let user = current_process_sid()?;
    let list = format!("D:P(A;;FA;;;{user})(A;;FA;;;SY)");
    let descriptor: LocalBox<SecurityDescriptor> = list.parse()?;
    // The file is opened unshared, so that nobody can open it before the list is set.
    let mut file = options
        .access_mode(GENERIC_WRITE | READ_CONTROL | WRITE_DAC | WRITE_OWNER)
        .share_mode(0)
        .open(path)?;
    let parts = SecurityInformation::Owner | SecurityInformation::Dacl | SecurityInformation::ProtectedDacl;
    // As a file object, Wine would add the folder's entries to the list.
    match SetSecurityInfo(
        &mut file,
        SeObjectType::SE_KERNEL_OBJECT,
        parts,
        Some(&user),
        None,
        descriptor.dacl(),
        None,
    ) {
        Ok(()) => Ok(file),
        Err(error) => {
            drop(file);
            drop(std::fs::remove_file(path));
            Err(error)
        }
    }
}

/// Does nothing, because a public file keeps its folder's access list.
pub(crate) fn publish(_: &File) {}

/// Returns why a file is no secret, with the cure, or `None` if it is one.
pub(crate) fn exposure(file: &File, path: &Path) -> io::Result<Option<String>> {
    let parts = SecurityInformation::Owner | SecurityInformation::Dacl;
    let descriptor = GetSecurityInfo(file, SeObjectType::SE_FILE_OBJECT, parts)?;
    // The library panics where a list is present and null, as on FAT.
    let text = windows_permissions::wrappers::ConvertSecurityDescriptorToStringSecurityDescriptor(
        &descriptor,
        parts,
    )?;
    let has_entries = text.to_string_lossy().contains('(');
    let list = if has_entries { descriptor.dacl() } else { None };
    let Some(list) = list else {
        return Ok(Some("nothing guards this secret; keep it on an NTFS disk".to_owned()));
    };
    let owner = descriptor.owner();
    let user = current_process_sid()?;
    let entries = (0..list.len()).filter_map(|index| list.get_ace(index));
    let mut allowed = entries
        .filter(|entry| entry.ace_type() != AceType::ACCESS_DENIED_ACE_TYPE)
        .filter_map(|entry| entry.sid());
    let stranger =
        allowed.find(|sid| Some(*sid) != owner && **sid != *user && !PRIVILEGED.contains(&&*sid.to_string()));
    Ok(stranger.map(|sid| {
        let name = LookupAccountSid(sid).map_or_else(|_| sid.to_string(), |(name, _)| name.to_string_lossy().into_owned());
        format!(
            "others can use this secret ({name}); run: icacls \"{}\" /inheritance:r /remove *{sid} /grant *S-1-3-4:F *S-1-5-18:F *S-1-5-32-544:F",
            path.display()
        )
    }))
}
