//! Hellos, control frames and frames, from a peer that knows Syn and from one that knows the keys.
#![no_main]

use std::sync::LazyLock;
use std::time::Duration;

use keys::PrivateKey;
use shared::chain::Chain;
use shared::control::Control;
use shared::frame::{self, Direction, Header, SignMode};
use shared::handshake::{Accepted, Greeting, Offer, Welcome};
use shared::host::Handle;
use shared::link::{Link, LinkSetup};
use shared::provenance::Provenance;

static KEY: LazyLock<PrivateKey> = LazyLock::new(|| PrivateKey::from_ed25519_seed(&[1; 32]).unwrap());

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let _ = (Greeting::split(input), Welcome::split(input), Control::decode(input));
    let _ = (Offer::decode(input), Accepted::decode(input));
    let _ = Provenance::detach(Header { pid: 0x4000, ..Header::default() }, input);

    let chain = || Chain::new(&[2; 32], &[3; 32]);
    let setup = LinkSetup {
        sends: Direction::ToClient,
        own_key: KEY.clone(),
        peer_key: KEY.public().clone(),
        device: "tank".to_owned(),
        mode: SignMode::Writes,
        to_server: chain(),
        to_client: chain(),
    };
    let (mut link, mut peer) = (Link::new(Handle(1), setup, Duration::ZERO), chain());
    link.take_batches(input.len() % 2 == 1);
    let genuine =
        frame::seal(peer.next_key(), Header::default(), Duration::MAX, input, 0).unwrap_or_default();
    let mut opened = Vec::new();
    for segment in [&genuine[..], &peer.next_key().syn().0, input].concat().chunks(1 + input.len() % 61) {
        link.receive(segment);
        while let Ok(Some(frame)) = link.next_frame(Duration::ZERO) {
            opened.extend(link.verify(frame).and_then(|frame| frame.open()).map(|frame| frame.into_pdu()));
        }
    }
    assert_eq!(opened.concat(), if genuine.is_empty() { &[] } else { input });
});
