//! Modbus/TCP Security, with certificates made by openssl.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::audit::{records, verify};
use crate::support::*;

pub const CERTIFICATES: &str = r#"
new="openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
issue() { $new -subj "/CN=$1" -keyout $1.key -out $1.crt -CA $2.crt -CAkey $2.key -addext basicConstraints=CA:FALSE "${@:3}"; }
role=1.3.6.1.4.1.50316.802.1=ASN1:UTF8String
for ca in ca foreign; do $new -subj /CN=$ca -keyout $ca.key -out $ca.crt; done
issue server ca -addext subjectAltName=DNS:gateway
for name in operator viewer root; do issue $name ca -addext $role:$name; done
issue forged foreign -addext $role:operator
issue nameless ca
issue spaced ca -addext "$role:Plant Operator"
issue critical ca -addext ${role/=/=critical,}:operator
issue forged-critical foreign -addext ${role/=/=critical,}:operator
issue other-critical ca -addext $role:operator -addext 1.2.3.4=critical,ASN1:UTF8String:x
issue disguised ca -addext $role:viewer -subj "/CN=panel/O=x,CN=engineer"
issue wordy ca -addext $role:viewer -subj "/CN=panel$(printf '/OU=%060d' 1 2 3 4)"
$new -subj /CN=authority -keyout authority.key -out authority.crt -CA ca.crt -CAkey ca.key -addext $role:operator
issue listed ca -addext $role:viewer,operator
# openssl refuses to write one extension twice, so the second gets its number afterwards.
issue twice ca -addext $role:viewer -addext 1.3.6.1.4.1.50316.802.2=ASN1:UTF8String:operator
printf '[ca]\ndefault_ca=a\n[a]\ndatabase=index\ncrlnumber=number\ndefault_md=sha256\ndefault_crl_days=2\n' > ca.conf
touch index; echo 01 > number
ca="openssl ca -config ca.conf -keyfile ca.key -cert ca.crt"
$ca -gencrl -out ca.crl
$ca -revoke operator.crt
$ca -gencrl -out later.crl
"#;

fn secured() -> (Pair, SocketAddr) {
    let site = Site::new();
    site.shell(CERTIFICATES).ok();
    site.python("double_role.py twice.crt ca.key").ok();
    let port = site.port();
    let device = format!(
        "[[tls]]\nlisten = \"{port}\"\ndevice = \"tank\"\ncert = \"server.crt\"\nkey = \"server.key\"\n\
         client_ca = \"ca.crt\"\ncrl = \"ca.crl\"\nroles = [\"operator\", \"viewer\", \"Plant Operator\"]"
    );
    let role = format!(
        "{ALLOW_ALL}\nlimit = [{{ address = 10, type = \"u16\", max = 8000 }}]\n\
         [role.viewer]\nlevel = 10\n{READ_ONLY}\n[role.\"Plant Operator\"]\nlevel = 20\n{ALLOW_ALL}\n[role.root]\nlevel = 100\n{ALLOW_ALL}"
    );
    (
        Pair::start_at(
            site,
            Setup { server: "audit = \"audit.jsonl\"", device: &device, role: &role, ..PLAIN },
        ),
        port,
    )
}

fn open(
    site: &Site,
    port: SocketAddr,
    name: &str,
) -> rustls::StreamOwned<rustls::ClientConnection, TcpStream> {
    let certificate = |name: &str| CertificateDer::from_pem_file(site.path(&format!("{name}.crt"))).unwrap();
    let mut roots = rustls::RootCertStore::empty();
    roots.add(certificate("ca")).unwrap();
    let key = PrivateKeyDer::from_pem_file(site.path(&format!("{name}.key"))).unwrap();
    let config = rustls::ClientConfig::builder_with_provider(keys::tls_provider())
        .with_safe_default_protocol_versions();
    let config =
        config.unwrap().with_root_certificates(roots).with_client_auth_cert(vec![certificate(name)], key);
    let tls =
        rustls::ClientConnection::new(Arc::new(config.unwrap()), "gateway".try_into().unwrap()).unwrap();
    rustls::StreamOwned::new(tls, Hmi::over(TcpStream::connect(port).unwrap()).stream)
}

fn connect(site: &Site, port: SocketAddr, name: &str) -> impl FnMut(&[u8]) -> Option<Vec<u8>> + use<> {
    let mut stream = open(site, port, name);
    move |pdu| {
        let mut reply = [0; 300];
        stream.write_all(&mbap(7, 1, pdu)).ok()?;
        let length = stream.read(&mut reply).ok()?;
        reply[..length].get(7..).map(<[u8]>::to_vec)
    }
}

#[test]
#[ignore = "needs openssl and pymodbus"]
fn pymodbus_acts_in_its_certificates_role() {
    let (mut pair, port) = secured();
    for version in ["TLSv1_2", "TLSv1_3"] {
        pair.site
            .python(&format!("modbus_client.py {port} viewer {version}"))
            .expect(0, "read [10, 11]\nwrite exception 1\n");
        assert!(matches(
            &pair.server.next_alert(),
            &json!({"stage": "fine", "client": "tls.viewer", "level": 10})
        ));
        pair.site.python(&format!("modbus_client.py {port} operator {version}")).expect(0, "write [7787]\n");
    }
    assert_eq!(
        connect(&pair.site, port, "operator")(&write(10, 8001)),
        Some(exception(WRITE_REGISTER, ILLEGAL_FUNCTION).to_vec())
    );
    pair.server.stop();
    assert_eq!(pair.plc.pdus().iter().map(|pdu| pdu[0]).collect::<Vec<_>>(), [3, 3, 6, 3, 3, 6]);
    assert_eq!(pair.plc.connections(), 1);
    assert!(matches(
        &records(&pair.site, "request")[0],
        &json!({"client": "tls.operator", "client_signature": false})
    ));
    verify(&pair.site, "audit.jsonl").expect(0, "2 request(s) came over TLS and carry no client signature");
}

#[test]
#[ignore = "needs openssl and pymodbus"]
fn a_client_that_half_closes_after_asking_still_gets_its_reply() {
    let (pair, port) = secured();
    for number in 0..10 {
        let (mut stream, mut reply) = (open(&pair.site, port, "operator"), Vec::new());
        stream.write_all(&mbap(7, 1, &write(10, number))).unwrap();
        stream.sock.shutdown(std::net::Shutdown::Write).unwrap();
        stream.read_to_end(&mut reply).unwrap();
        assert_eq!(reply, mbap(7, 1, &write(10, number)));
    }
}

#[test]
#[ignore = "needs openssl and pymodbus"]
fn an_unsound_certificate_gets_no_connection() {
    let (mut pair, port) = secured();
    for (name, cause) in [
        ("twice", "more than one role"),
        ("listed", "one name"),
        ("authority", "basicConstraints=CA:FALSE"),
        ("other-critical", "UnsupportedCriticalExtension"),
        ("forged-critical", "UnknownIssuer"),
        ("forged", "UnknownIssuer"),
        ("none", "no certificates"),
    ] {
        pair.site.python(&format!("modbus_client.py {port} {name} TLSv1_3")).expect(0, "no service");
        pair.server.expect(json!({"stage": "handshake", "reason": cause}));
    }
    let mut plain = Hmi::connect(port);
    plain.send(1, &write(10, 1));
    plain.expect_closed();
    assert!(pair.plc.bytes().is_empty());
}

#[test]
#[ignore = "needs openssl and pymodbus"]
fn a_new_revocation_list_cuts_off_an_open_session_and_no_other() {
    let (mut pair, port) = secured();
    let [mut operator, mut viewer] = ["operator", "viewer"].map(|name| connect(&pair.site, port, name));
    assert_eq!([operator(&write(10, 1)), viewer(&read(0))], [Some(write(10, 1)), Some(value(0))]);
    pair.site.rename("later.crl", "ca.crl");
    pair.server.reload();
    assert_eq!([operator(&write(10, 2)), viewer(&read(0))], [None, Some(value(0))]);
    assert_eq!(connect(&pair.site, port, "operator")(&write(10, 3)), None);
    pair.server.expect(json!({"code": "revoked", "client": "tls.operator"}));
    assert_eq!(pair.plc.commands(), [write(10, 1)]);
}

#[test]
#[ignore = "needs openssl and pymodbus"]
fn allow_gives_nothing_to_the_certificates_of_a_gateway_that_shares_the_policy() {
    let (mut pair, port) = secured();
    pair.site.edit("policy.toml", ALLOW_ALL, READ_ONLY);
    let plain = format!("[device.tank]\naddress = \"{}\"", pair.plc.address);
    let link = pair.site.port();
    pair.site.write("plain.toml", server_config("plain", link, &plain));
    let _plain = Daemon::start(&pair.site, SERVER_GW, "plain");
    pair.site.edit("client.toml", &pair.link.to_string(), &link.to_string());
    pair.client.reload();
    pair.server.reload();
    assert_eq!(pair.hmi().ask(&write(1, 1)), exception(WRITE_REGISTER, ILLEGAL_FUNCTION));
    wait_until("the rule", || pair.site.run(MODBUS_S, "allow last --yes --config plain.toml").status == 0);
    assert_eq!(pair.hmi().ask(&write(1, 1)), write(1, 1));
    connect(&pair.site, port, "operator")(&write(1, 2));
    assert_eq!(pair.plc.commands(), [write(1, 1)]);
}

#[test]
#[ignore = "needs openssl and pymodbus"]
fn no_command_drops_a_revocation_list_or_a_role_of_certificates_unasked() {
    let (pair, port) = secured();
    pair.site.run(MODBUS_S, "remove role viewer").expect(2, "names role viewer");
    pair.site.edit("server.toml", "ca.crl", "later.crl");
    pair.site.run(MODBUS_S, "reload").ok();
    pair.site.run(MODBUS_S, "undo --yes").expect(2, "drop the revocation list later.crl");
    assert_eq!(connect(&pair.site, port, "operator")(&write(10, 3)), None);
    assert!(pair.plc.pdus().is_empty());
}

#[test]
#[ignore = "needs openssl and pymodbus"]
fn a_certificate_without_a_listed_role_is_told_so_for_every_request() {
    let (mut pair, port) = secured();
    for (name, cause) in [("nameless", "names no role"), ("root", "not in `roles`")] {
        pair.site
            .python(&format!("modbus_client.py {port} {name} TLSv1_3"))
            .expect(0, "read exception 1\nwrite exception 1\n");
        pair.server.expect(json!({"stage": "handshake", "reason": cause}));
    }
    assert!(pair.plc.bytes().is_empty());
}

#[test]
#[ignore = "needs openssl and pymodbus"]
fn a_role_may_have_spaces_or_be_critical_and_the_name_is_the_common_name() {
    let (mut pair, port) = secured();
    for (name, version) in [("spaced", "TLSv1_3"), ("critical", "TLSv1_3"), ("critical", "TLSv1_2")] {
        pair.site.python(&format!("modbus_client.py {port} {name} {version}")).expect(0, "write [7787]");
    }
    for name in ["disguised", "wordy"] {
        assert_eq!(
            connect(&pair.site, port, name)(&write(10, 1)),
            Some(exception(WRITE_REGISTER, ILLEGAL_FUNCTION).to_vec())
        );
        assert_eq!(pair.server.next_alert()["client"], "tls.panel");
    }
}
