//! Who a Modbus/TCP Security certificate says its holder is.

use files::{Name, RoleName};
use x509_cert::Certificate;
use x509_cert::der::asn1::Utf8StringRef;
use x509_cert::der::{Decode, oid::ObjectIdentifier};

const ROLE: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.4.1.50316.802.1");

/// The name and the role in a TLS client's certificate.
pub struct Holder {
    /// The common name, after `tls.` so that it stands apart from the policy's clients.
    pub(crate) name: Name,
    pub(crate) role: Option<Name>,
    pub(crate) description: String,
}

impl Holder {
    /// Reads a certificate in DER. It fails if the role is there and unclear.
    pub fn of(der: &[u8]) -> Result<Self, String> {
        let certificate =
            Certificate::from_der(der).map_err(|error| format!("the certificate cannot be read: {error}"))?;
        let signed = certificate.tbs_certificate();
        let subject: String = signed.subject().to_string().chars().take(200).collect();
        let description = format!("{subject}, serial {}", signed.serial_number());
        let roles: Vec<_> =
            signed.extensions().into_iter().flatten().filter(|extension| extension.extn_id == ROLE).collect();
        let role = match roles.as_slice() {
            [] => Ok(None),
            [role] => Utf8StringRef::from_der(role.extn_value.as_bytes())
                .ok()
                .and_then(|role| role.as_str().parse().ok())
                .map(|RoleName(role)| Some(role))
                .ok_or("does not name its role as one UTF8String with one name"),
            _ => Err("names more than one role"),
        };
        let role = role.map_err(|fault| format!("the certificate ({description}) {fault}"))?;
        let common_name = signed.subject().common_name().ok().flatten();
        let common_name = common_name.as_ref().map(|name| name.value()).unwrap_or_default();
        let tame = |character: char| {
            if character.is_ascii_alphanumeric() || ".-".contains(character) { character } else { '_' }
        };
        let name = format!("tls.{}", common_name.chars().take(60).map(tame).collect::<String>()).parse()?;
        Ok(Self { name, role, description })
    }
}
