//! Files that people give for a key, and how to get a key from each.

use std::io::Read;
use std::path::Path;

use files::FileError;
use zeroize::Zeroizing;

/// Replaces an error's cause if the start of the file shows a common mistake.
pub(crate) fn explain(error: FileError, path: &Path, wants_private: bool) -> FileError {
    let mut start = Zeroizing::new([0; 64]);
    if path.is_file() {
        drop(std::fs::File::open(path).and_then(|mut file| file.read(&mut *start)));
    }
    let has = |text: &str| start.windows(text.len()).any(|window| window == text.as_bytes());
    let is_ssh = ["OPENSSH", "SSH2", "PuTTY", "ssh-rsa", "ssh-ed25519", "ecdsa-sha2"].into_iter().any(has);
    let cause = match *start {
        _ if is_ssh => {
            "this is an SSH key; make a new pair with `modbus-s keygen`, or convert a copy of an RSA key with \
             `ssh-keygen -p -m PKCS8 -f FILE` and its public key with `ssh-keygen -e -m PKCS8 -f FILE`"
        }
        [0x30, length, ..=0x30, ..] | [0x30, length @ 0x81..=0x82, ..] if length >= 0x2a && wants_private => {
            "this is DER, where PEM belongs; convert it with `openssl pkey -inform DER -in OLD -out NEW`"
        }
        [0x30, 0x2a..=0x7f, 0x30, ..] | [0x30, 0x81..=0x82, ..] => {
            "this is DER, where PEM belongs; convert it with `openssl pkey -pubin -inform DER -in OLD -out NEW`"
        }
        _ if wants_private && has("PUBLIC KEY") => {
            "this is a public key, where a private key belongs; name the .key file"
        }
        _ => return error,
    };
    FileError::new(path, cause)
}
