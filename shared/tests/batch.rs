//! Batch proofs: each frame verifies alone, and in no other form or place.
// The superseded `measure` forwards to the function that the gateways use, which is private.
#![allow(deprecated, clippy::unwrap_used, clippy::indexing_slicing)]

use std::collections::BTreeSet;
use std::time::Duration;

use keys::{KeyType, PrivateKey};
use modbus_s_shared::batch;
use modbus_s_shared::chain::{Chain, FrameKey};
use modbus_s_shared::frame::{self, Context, Direction, Fault, Header, SignMode, Synced};

/// A frame of a link of its own, and its proof.
struct Signed {
    context: Context,
    key: [u8; 32],
    body: Vec<u8>,
    proof: Vec<u8>,
}

fn context(key: &PrivateKey, device: usize, direction: Direction) -> Context {
    Context::new(key.public(), key.public(), &format!("device-{device}"), direction)
}

fn signed_together(key: &PrivateKey, count: usize) -> Vec<Signed> {
    let seal = |number: usize| {
        let frame_key = Chain::new(&[number as u8; 32], &[7; 32]).next_key();
        let (context, disclosed) = (context(key, number, Direction::ToServer), frame_key.disclose());
        let body = frame::seal(
            frame_key,
            Header::default(),
            Duration::ZERO,
            &[6, 0, 10, 0, 1],
            key.public().signature_len(),
        );
        Signed { context, key: disclosed, body: body.unwrap(), proof: Vec::new() }
    };
    let frames: Vec<_> = (0..count).map(seal).collect();
    let messages: Vec<_> = frames.iter().map(|frame| frame.context.message(&frame.body)).collect();
    frames
        .into_iter()
        .zip(batch::sign(key, &messages).unwrap())
        .map(|(frame, proof)| Signed { proof, ..frame })
        .collect()
}

impl Signed {
    fn with(&self, proof: &[u8]) -> Vec<u8> {
        let mut frame = [&self.body, proof].concat();
        frame::state_length(&mut frame, self.body.len() + proof.len());
        frame
    }

    /// Stops before the seal, which must not be what catches a change.
    fn verify(&self, frame: &[u8], key: &PrivateKey, context: &Context) -> Result<(), Fault> {
        let synced = Synced::whole(frame, FrameKey::disclosed(self.key), key.public().signature_len())?;
        synced.verify(key.public(), context, SignMode::All).map(drop)
    }
}

#[test]
fn every_frame_of_a_batch_verifies_alone_under_one_signature() {
    for key_type in [KeyType::Ed25519, KeyType::P256, KeyType::Rsa2048] {
        let key = key_type.generate().unwrap();
        let length = key.public().signature_len();
        for (count, path) in [(1, 0), (2, 66), (3, 98), (32, 194), (33, 226), (batch::MAX_MESSAGES, 354)] {
            let frames = signed_together(&key, count);
            for frame in &frames {
                assert_eq!(frame.verify(&frame.with(&frame.proof), &key, &frame.context), Ok(()));
                assert_eq!(
                    (&frame.proof[..length], frame.proof.len()),
                    (&frames[0].proof[..length], length + path)
                );
            }
        }
    }
}

#[test]
fn no_bit_of_a_batched_rsa_frame_can_be_flipped_though_its_root_is_remembered() {
    let key = KeyType::Rsa2048.generate().unwrap();
    let signed = signed_together(&key, 5).remove(3);
    let genuine = signed.with(&signed.proof);
    for bit in 0..8 * genuine.len() {
        let mut frame = genuine.clone();
        frame[bit / 8] ^= 1 << (bit % 8);
        assert_eq!(signed.verify(&genuine, &key, &signed.context), Ok(()));
        assert!(signed.verify(&frame, &key, &signed.context).is_err(), "bit {bit}");
    }
}

#[test]
fn a_path_serves_no_other_frame_link_direction_or_key() {
    let [key, stranger] = [(); 2].map(|()| KeyType::Ed25519.generate().unwrap());
    let (frames, later) = (signed_together(&key, 4), signed_together(&key, 4));
    let Signed { context: own, proof, .. } = &frames[0];
    let check = |proof: &[u8], key, context| frames[0].verify(&frames[0].with(proof), key, context);
    assert_eq!(check(proof, &key, own), Ok(()));
    let refused = [
        check(&frames[1].proof, &key, own),
        check(proof, &key, &frames[1].context),
        check(proof, &key, &context(&key, 0, Direction::ToClient)),
        check(proof, &stranger, own),
        check(&[&later[0].proof[..64], &proof[64..]].concat(), &key, own),
        check(&proof[..64], &key, own),
        check(&proof[..proof.len() - 32], &key, own),
        check(&[proof, &[0; 32][..]].concat(), &key, own),
    ];
    assert_eq!(refused, [Err(Fault::BadSignature); 8]);
}

#[test]
fn a_link_that_agreed_on_no_batches_takes_no_path() {
    let signed = signed_together(&KeyType::Ed25519.generate().unwrap(), 2).remove(0);
    let measured = frame::measure(&signed.with(&signed.proof), FrameKey::disclosed(signed.key).syn(), 64);
    assert!(matches!(measured, Err(Fault::Lengths)));
}

#[test]
fn a_path_tells_nothing_of_the_other_messages_or_their_order() {
    let key = KeyType::Ed25519.generate().unwrap();
    let proofs: Vec<_> = (0..200).map(|_| batch::sign(&key, &["a", "b", "c"]).unwrap().remove(0)).collect();
    let distinct =
        |from: usize, to: usize| proofs.iter().map(|proof| &proof[from..to]).collect::<BTreeSet<_>>().len();
    // The place, the blinding, and the two siblings.
    assert_eq!(
        [distinct(80, 82), distinct(82, 98), distinct(98, 130), distinct(130, 162)],
        [4, 200, 200, 200]
    );
}
