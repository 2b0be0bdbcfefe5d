//! One signature for many messages: the blinded Merkle tree of "Batch Signatures, Revisited" (IACR
//! ePrint 2023/492). Hashes keep their full length, so that not even the signer can find two messages for one proof.

use keys::{KeyError, PrivateKey, PublicKey};
use sha2::{Digest, Sha256};

const MAX_HEIGHT: usize = 10;
/// A batch holds at most this many messages.
pub const MAX_MESSAGES: usize = 1 << MAX_HEIGHT;
/// The length of the tree's id, the leaf's place and its blinding, which come between the signature and the path.
const FIXED_LEN: usize = 16 + 2 + 16;

const LEAF_LABEL: &[u8] = b"modbus-s leaf";
const NODE_LABEL: &[u8] = b"modbus-s node";
const ROOT_LABEL: &[u8] = b"modbus-s root";

type Hash = [u8; 32];
type Random = [u8; 16];

fn leaf(id: &Random, place: usize, blinding: &Random, message: &[u8]) -> Hash {
    let start =
        Sha256::new().chain_update(LEAF_LABEL).chain_update(id).chain_update((place as u16).to_be_bytes());
    start.chain_update(blinding).chain_update(message).finalize().into()
}

fn node(id: &Random, level: usize, place: usize, [left, right]: [&Hash; 2]) -> Hash {
    let start = Sha256::new().chain_update(NODE_LABEL).chain_update(id).chain_update([level as u8]);
    start.chain_update((place as u16).to_be_bytes()).chain_update(left).chain_update(right).finalize().into()
}

fn root_message(id: &Random, height: usize, root: &Hash) -> Vec<u8> {
    [ROOT_LABEL, id, &[height as u8], root].concat()
}

/// Whether so many bytes after a signature can be a path.
pub fn is_path_length(length: usize) -> bool {
    length
        .checked_sub(FIXED_LEN)
        .is_some_and(|hashes| hashes % 32 == 0 && (1..=MAX_HEIGHT).contains(&(hashes / 32)))
}

/// Signs up to `MAX_MESSAGES` messages at once. Returns each one's proof: the signature, and after it the path.
///
/// A lone message is simply signed.
pub fn sign(key: &PrivateKey, messages: &[impl AsRef<[u8]>]) -> Result<Vec<Vec<u8>>, KeyError> {
    if let [message] = messages {
        return Ok(vec![key.sign(message.as_ref())?]);
    }
    let width = messages.len().next_power_of_two();
    // Each leaf takes two random values, its blinding and its lot. The last value is the tree's id.
    let mut random = vec![[0; 16]; 2 * width + 1];
    keys::fill_random(random.as_flattened_mut())?;
    let id = random.pop().unwrap_or_default();
    // Places are drawn by lot and spare ones filled, so that a path shows nothing but the tree's height.
    let mut draws: Vec<_> = random.as_chunks().0.iter().enumerate().collect();
    draws.sort_unstable_by_key(|(_, [_, lot])| lot);
    let leaf_of = |(place, (number, [blinding, _])): (usize, &(usize, &[Random; 2]))| {
        leaf(&id, place, blinding, messages.get(*number).map_or(&[], AsRef::as_ref))
    };
    let mut levels: Vec<Vec<Hash>> = vec![draws.iter().enumerate().map(leaf_of).collect()];
    while let Some(below) = levels.last().filter(|below| below.len() > 1) {
        let pairs = below.as_chunks().0.iter().enumerate();
        levels.push(pairs.map(|(place, pair)| node(&id, levels.len(), place, pair.each_ref())).collect());
    }
    let root = levels.pop().and_then(|mut top| top.pop()).unwrap_or_default();
    let signature = key.sign(&root_message(&id, levels.len(), &root))?;
    let mut proofs = vec![Vec::new(); messages.len()];
    for (place, (number, [blinding, _])) in draws.into_iter().enumerate() {
        let Some(proof) = proofs.get_mut(number) else { continue };
        proof.reserve_exact(signature.len() + FIXED_LEN + 32 * levels.len());
        for part in [&signature[..], &id, &(place as u16).to_be_bytes(), blinding] {
            proof.extend_from_slice(part);
        }
        for sibling in levels.iter().enumerate().filter_map(|(level, nodes)| nodes.get((place >> level) ^ 1))
        {
            proof.extend_from_slice(sibling);
        }
    }
    Ok(proofs)
}

/// Whether `proof` is one that `sign` gave for `message`.
#[must_use]
pub fn verify(key: &PublicKey, message: &[u8], proof: &[u8]) -> bool {
    match proof.split_at_checked(key.signature_len()) {
        Some((signature, [])) => key.verify(message, signature),
        Some((signature, path)) => {
            signed_root(message, path).is_some_and(|root| key.verify_repeated(&root, signature))
        }
        None => false,
    }
}

/// Follows a path from a message up to the root. Returns what the signature must be for.
fn signed_root(message: &[u8], path: &[u8]) -> Option<Vec<u8>> {
    if !is_path_length(path.len()) {
        return None;
    }
    let (id, rest) = path.split_first_chunk()?;
    let (place, rest) = rest.split_first_chunk()?;
    let (blinding, rest) = rest.split_first_chunk()?;
    let place = usize::from(u16::from_be_bytes(*place));
    let siblings = rest.as_chunks().0;
    let mut hash = leaf(id, place, blinding, message);
    for (level, sibling) in siblings.iter().enumerate() {
        let pair = if (place >> level) & 1 == 0 { [&hash, sibling] } else { [sibling, &hash] };
        hash = node(id, level + 1, place >> (level + 1), pair);
    }
    let is_inside_tree = place >> siblings.len() == 0;
    if is_inside_tree { Some(root_message(id, siblings.len(), &hash)) } else { None }
}
