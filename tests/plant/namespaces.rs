//! The shipped nftables rules, MAC binding, IPv6 and names, in namespaces that these tests make.

use std::fs::File;
use std::net::{SocketAddr, TcpStream};
use std::os::fd::AsFd;
use std::time::Duration;

use crate::support::*;

const PLC: &str = "198.18.1.55:502";

/// The HMI and a guest share a switch with the client gateway, which has taken over the PLC's address.
/// Both gateways and a stranger share another. The PLC hangs on the server gateway alone.
const TOPOLOGY: &str = r#"
for host in switch hmi guest client stranger server plc; do ip netns add $ID$host; ip -n $ID$host link set lo up; done
for bridge in control plant field; do ip -n ${ID}switch link add $bridge up type bridge; done
plug() {
    ip -n $ID$1 link add $2 up type veth peer name $1-$2 netns ${ID}switch
    ip -n ${ID}switch link set $1-$2 master $3 up
    ip -n $ID$1 address add $4/24 dev $2
}
plug hmi eth0 control 198.18.1.20
plug guest eth0 control 198.18.1.60
plug client eth1 control 198.18.1.55
plug client eth0 plant 198.18.0.50
plug stranger eth0 plant 198.18.0.60
plug server eth0 plant 198.18.0.1
plug server eth1 field 198.18.1.1
plug plc eth0 field 198.18.1.55
ip -n ${ID}client link set eth0 address 02:00:00:00:00:50
# The worst case: the gateways' hosts would route, and everyone knows the way.
for host in client server; do ip netns exec $ID$host sh -c 'echo 1 > /proc/sys/net/ipv4/ip_forward'; done
ip -n ${ID}stranger route add default via 198.18.0.1
ip -n ${ID}plc route add default via 198.18.1.1
"#;

struct Network {
    id: String,
    site: Site,
}

impl Network {
    fn new(script: &str) -> Self {
        let site = Site::new();
        let network = Self { id: format!("mbs{}-", site.ip), site };
        network.shell(script);
        network
    }

    fn shell(&self, script: &str) {
        self.site.shell(&format!("ID={}\n{script}", self.id)).ok();
    }

    fn inside<T: Send>(&self, host: &str, action: impl FnOnce() -> T + Send) -> T {
        let namespace = File::open(format!("/run/netns/{}{host}", self.id)).unwrap();
        let enter = || rustix::thread::move_into_link_name_space(namespace.as_fd(), None).map(|()| action());
        std::thread::scope(|scope| scope.spawn(enter).join().unwrap().unwrap())
    }

    fn start(&self, host: &str, program: &str, name: &str) -> Daemon {
        Daemon::start_under(&self.site, &format!("ip netns exec {}{host}", self.id), program, name)
    }

    fn connect(&self, host: &str, to: &str) -> Option<Hmi> {
        self.inside(host, || {
            TcpStream::connect_timeout(&to.parse().unwrap(), Duration::from_millis(1500)).ok().map(Hmi::over)
        })
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        self.site.shell(&format!(
            "for name in /run/netns/{}*; do ip netns delete $(basename $name); done",
            self.id
        ));
    }
}

/// The server gateway, then the client gateway.
fn bump_in_the_wire() -> (Network, Plc, [Daemon; 2]) {
    let network = Network::new(TOPOLOGY);
    let (site, link): (_, SocketAddr) = (&network.site, "198.18.0.1:501".parse().unwrap());
    ["plant", "hmi"].into_iter().for_each(|name| site.key(name));
    site.write(
        "policy.toml",
        policy(ALLOW_ALL).replace("roles", "from = \"198.18.0.50\"\nmac = \"02:00:00:00:00:50\"\nroles"),
    );
    site.write("server.toml", server_config("server", link, &format!("[device.tank]\naddress = \"{PLC}\"")));
    let routes = route("0.0.0.0:5020", link, "tank") + "allow_from = \"198.18.1.0/24\"";
    site.write("client.toml", client_config("client", "hmi", &routes));
    let plc = network.inside("plc", || Plc::start(PLC.parse().unwrap(), Framing::Mbap));
    assert!(network.connect("stranger", PLC).is_some(), "without the rules there is a way round");
    for host in ["client", "server"] {
        let rules = std::fs::read_to_string(repository(&format!("deploy/nftables/{host}-gw.nft"))).unwrap();
        site.write("rules.nft", rules.replace("192.168.1.", "198.18.1.").replace("10.0.0.", "198.18.0."));
        network.shell(&format!("for time in 1 2; do ip netns exec ${{ID}}{host} nft -f rules.nft; done"));
    }
    let gateways =
        [network.start("server", SERVER_GW, "server"), network.start("client", CLIENT_GW, "client")];
    (network, plc, gateways)
}

#[test]
#[ignore = "needs root and nftables"]
fn the_hmi_works_unchanged_the_unlisted_get_nowhere_and_a_cut_link_recovers() {
    let (network, plc, [_server, mut client]) = bump_in_the_wire();
    let mut hmi = network.connect("hmi", PLC).unwrap();
    hmi.await_service();
    assert_eq!(hmi.ask(&write(10, 1)), write(10, 1));
    let connections = plc.connections();
    for (host, target) in [
        ("guest", PLC),
        ("guest", "198.18.1.55:5020"),
        ("stranger", PLC),
        ("stranger", "198.18.0.1:501"),
        ("stranger", "198.18.0.50:5020"),
        ("plc", "198.18.0.1:501"),
    ] {
        assert!(network.connect(host, target).is_none(), "{host} reached {target}");
    }
    assert_eq!(plc.connections(), connections);

    network.shell("ip -n ${ID}switch link set server-eth0 nomaster");
    assert_eq!(hmi.ask(&write(10, 2)), exception(WRITE_REGISTER, TARGET_SILENT));
    client.expect(json!({"event": "link_down"}));
    assert_eq!(hmi.ask(&write(10, 3)), exception(WRITE_REGISTER, PATH_UNAVAILABLE));
    network.shell("ip -n ${ID}switch link set server-eth0 master plant");
    hmi.await_service();

    // The PLC stops acknowledging, and its socket stays open.
    network.shell("ip -n ${ID}switch link set plc-eth0 nomaster");
    assert_eq!(hmi.ask(&write(10, 4)), exception(WRITE_REGISTER, TARGET_SILENT));
    network.shell("ip -n ${ID}switch link set plc-eth0 master field");
    hmi.await_service();

    // The client gateway may also be the HMI's router.
    network.shell(
        "ip -n ${ID}client address del 198.18.1.55/24 dev eth1; ip -n ${ID}client address add 198.18.1.2/24 dev eth1
         ip -n ${ID}hmi route add 198.18.1.55 via 198.18.1.2",
    );
    assert_eq!(network.connect("hmi", PLC).unwrap().ask(&write(10, 5)), write(10, 5));
    assert_eq!(plc.commands(), [write(10, 1), write(10, 5)]);
}

#[test]
#[ignore = "needs root and nftables"]
fn a_stolen_key_and_address_are_not_enough_on_another_network_card() {
    let (network, plc, [mut server, mut client]) = bump_in_the_wire();
    network.connect("hmi", PLC).unwrap().await_service();
    client.stop();
    network.shell(
        "ip -n ${ID}client link set eth0 down; ip -n ${ID}server neighbour flush dev eth0
         ip -n ${ID}stranger address flush dev eth0; ip -n ${ID}stranger address add 198.18.0.50/24 dev eth0",
    );
    network.site.edit("client.toml", "198.18.1.0/24", "127.0.0.1");
    let mut thief = network.start("stranger", CLIENT_GW, "client");
    thief.expect(json!({"event": "link_up"}));
    assert_eq!(
        network.connect("stranger", "127.0.0.1:5020").unwrap().ask(&write(10, 1)),
        exception(WRITE_REGISTER, ILLEGAL_FUNCTION)
    );
    server.expect(json!({"stage": "coarse", "code": "mac"}));
    assert!(plc.commands().is_empty());
}

#[test]
#[ignore = "needs root"]
fn ipv6_works_and_names_are_resolved_again() {
    let network = Network::new("ip netns add ${ID}host; ip -n ${ID}host link set lo up");
    let site = &network.site;
    ["plant", "hmi"].into_iter().for_each(|name| site.key(name));
    site.write("hosts", "::1 gateway plc\n");
    site.write(
        "enter",
        format!(
            "exec ip netns exec {}host sh -c 'mount --bind hosts /etc/hosts && exec \"$@\"' - \"$@\"",
            network.id
        ),
    );
    site.write("policy.toml", policy(ALLOW_ALL).replace("roles", "from = [\"::1\", \"127.0.0.1\"]\nroles"));
    site.write(
        "server.toml",
        server_config("server", "[::]:501".parse().unwrap(), "[device.tank]\naddress = \"plc:502\""),
    );
    site.write("client.toml", client_config("client", "hmi", &route("[::1]:5020", "gateway:501", "tank")));
    let [old, new] = ["[::1]:502", "127.0.0.9:502"]
        .map(|address| network.inside("host", || Plc::start(address.parse().unwrap(), Framing::Mbap)));
    let mut server = Daemon::start_under(site, "sh enter", SERVER_GW, "server");
    let _client = Daemon::start_under(site, "sh enter", CLIENT_GW, "client");
    let mut hmi = network.connect("host", "[::1]:5020").unwrap();
    hmi.await_service();
    hmi.ask(&write(10, 1));
    assert!(server.expect(json!({"event": "link_up"}))["peer"].as_str().unwrap().starts_with("[::1]"));

    site.write("hosts", "127.0.0.9 gateway plc\n");
    old.request(0).hang_up();
    wait_until("the device's new address", || new.connections() == 1);
    server.kill();
    let mut server = Daemon::start_under(site, "sh enter", SERVER_GW, "server");
    assert!(server.expect(json!({"event": "link_up"}))["peer"].as_str().unwrap().starts_with("127.0.0.1:"));
    hmi.await_service();
    hmi.ask(&write(10, 2));
    assert_eq!((old.commands(), new.commands()), (vec![write(10, 1)], vec![write(10, 2)]));
}

#[test]
#[ignore = "needs root"]
fn a_name_keeps_the_address_that_answers_and_a_link_local_address_names_its_interface() {
    let network = Network::new(
        "ip netns add ${ID}host; ip -n ${ID}host link set lo up; ip -n ${ID}host address add fe80::1/64 dev lo",
    );
    let site = &network.site;
    site.key("plant");
    site.key("hmi");
    site.write("hosts", "127.0.0.8 plc\n127.0.0.9 plc\n");
    let enter = "sh -c 'mount --bind hosts /etc/hosts && exec \"$@\"' - \"$@\"";
    site.write("enter", format!("exec ip netns exec {}host {enter}", network.id));
    site.write("policy.toml", policy(ALLOW_ALL));
    let device = "[device.tank]\naddress = \"plc:502\"\nconnection = \"per-hmi\"\ntimeout = \"500ms\"";
    site.write("server.toml", server_config("server", "[::]:501".parse().unwrap(), device));
    site.write(
        "client.toml",
        client_config("client", "hmi", &route("[::1]:5020", "[fe80::1%lo]:501", "tank")),
    );
    let [mute, healthy] = ["127.0.0.8:502", "127.0.0.9:502"]
        .map(|address| network.inside("host", || Plc::start(address.parse().unwrap(), Framing::Mbap)));
    mute.hold();
    let _server = Daemon::start_under(site, "sh enter", SERVER_GW, "server");
    let _client = Daemon::start_under(site, "sh enter", CLIENT_GW, "client");
    wait_until("the healthy address", || {
        network.connect("host", "[::1]:5020").unwrap().ask(&read(1)) == value(1)
    });
    for register in 10..20 {
        assert_eq!(network.connect("host", "[::1]:5020").unwrap().ask(&read(register)), value(register));
    }
    assert_eq!(healthy.pdus().len(), 11);
}

/// A site behind a router that lets nothing in, and a control room on the outside.
const BEHIND_NAT: &str = r#"
for host in site router control; do ip netns add $ID$host; ip -n $ID$host link set lo up; done
ip -n ${ID}site link add eth0 up type veth peer name inside netns ${ID}router
ip -n ${ID}control link add eth0 up type veth peer name outside netns ${ID}router
for port in inside outside; do ip -n ${ID}router link set $port up; done
ip -n ${ID}site address add 198.18.1.2/24 dev eth0
ip -n ${ID}router address add 198.18.1.1/24 dev inside
ip -n ${ID}router address add 198.18.0.10/24 dev outside
ip -n ${ID}control address add 198.18.0.1/24 dev eth0
ip -n ${ID}site route add default via 198.18.1.1
ip netns exec ${ID}router sh -c 'echo 1 > /proc/sys/net/ipv4/ip_forward'
ip netns exec ${ID}router nft -f - <<END
table ip router {
    chain out { type nat hook postrouting priority srcnat; oifname outside masquerade; }
    chain through { type filter hook forward priority filter; iifname outside ct state != established drop; }
}
END
"#;

#[test]
#[ignore = "needs root and nftables"]
fn a_site_behind_nat_is_served_through_a_change_of_its_address() {
    let network = Network::new(BEHIND_NAT);
    let site = &network.site;
    let plc = network.inside("site", || Plc::start("127.0.0.1:1502".parse().unwrap(), Framing::Mbap));
    site.run(MODBUS_S, "init . --plc 127.0.0.1:1502 --name north --connect-to 198.18.0.1:501 --type ed25519")
        .ok();
    site.edit("server/policy.toml", "[{ functions = \"read\" }]", "[{ functions = [3, 6] }]");
    let _gateways =
        [("control", CLIENT_GW, "client"), ("site", SERVER_GW, "server")].map(|(host, program, side)| {
            let arguments = [
                "netns",
                "exec",
                &format!("{}{host}", network.id),
                program,
                "--config",
                &format!("{side}/{side}.toml"),
            ];
            Daemon::spawn(site, side, std::process::Command::new("ip").args(arguments)).saying("started")
        });
    let mut hmi = network.connect("control", "127.0.0.1:5020").unwrap();
    for (number, address) in [(1, "198.18.0.10"), (2, "198.18.0.11")] {
        network.shell(&format!("ip -n ${{ID}}router address flush dev outside; ip -n ${{ID}}router address add {address}/24 dev outside"));
        wait_until("the link", || {
            site.read("client.log").lines().any(|line| line.contains("link up") && line.contains(address))
        });
        hmi.await_service();
        assert_eq!(hmi.ask(&write(10, number)), write(10, number));
    }
    assert_eq!(plc.commands(), [write(10, 1), write(10, 2)]);
    let listening = site.shell(&format!("ip netns exec {}site ss -Hltn", network.id)).ok();
    assert_eq!(listening.lines().count(), 1, "only the PLC listens: {listening}");
}
