//! The signed record that vouches for a slot's verity tree. docs/sealing.md gives the bytes.
//!
//! A sealed image is a file system, the record, a verity superblock and the tree. The record's place
//! follows from the file system's size alone, so nothing that an older image left further on in the
//! partition can be taken for it.

use ed25519_compact::Signature;

use super::bytes::Fields;
use super::digest::Algorithm;
use super::pem::{self, PublicKey};
use super::reader::Reader;
use super::superblock;
use super::verity::Tree;
use crate::error::{Error, Result};

/// The record and the verity superblock have one such block each.
pub const BLOCK_SIZE: u64 = 4096;
/// The size of the root hash, and of the salt.
pub const DIGEST_SIZE: usize = 32;
pub const VERSION: u32 = 1;
/// It is signed with the rest, so that nothing else that the key has signed can pass for a seal.
const MAGIC: &[u8; 16] = b"slotinit-seal\0\0\0";
const SIGNED_SIZE: usize = 192;
const RECORD_SIZE: usize = SIGNED_SIZE + Signature::BYTES;
const SEAL_IT: &str = "run slotctl seal on the image, and write all of the result to the slot";
/// The bytes that are compared at either end of the file system, and the blocks between them.
const SAMPLED_END: u64 = 32 << 10;
const SAMPLES_BETWEEN: u64 = 8;
const WRITE_AGAIN: &str = "write the sealed image to the slot again";

/// A record as found: no more than a claim until [`Record::verify`] accepts it.
pub struct Record {
    bytes: [u8; RECORD_SIZE],
    offset: u64,
    slot_size: u64,
}

/// Where the record of a file system of this size belongs.
pub fn offset(file_system_size: u64) -> u64 {
    file_system_size.checked_next_multiple_of(BLOCK_SIZE).unwrap_or(u64::MAX)
}

/// `None` where the slot has no seal; [`unsigned`] is the error for that.
pub fn find(slot: &Reader, file_system_size: u64) -> Result<Option<Record>> {
    let offset = offset(file_system_size);
    if !slot.holds(offset, RECORD_SIZE as u64) {
        return Ok(None);
    }
    let bytes: [u8; RECORD_SIZE] = slot.array(offset)?;
    if !bytes.starts_with(MAGIC) {
        return Ok(None);
    }
    match bytes.le32(16) {
        VERSION => Ok(Some(Record { bytes, offset, slot_size: slot.size() })),
        0 => Err(altered("it has version 0")),
        newer => Err(error!(Unsupported, "the seal has version {newer}, and this build reads {VERSION}")
            .advice("use a slotinit as new as the slotctl that sealed the image")),
    }
}

pub fn unsigned(file_system_size: u64) -> Error {
    error!(Invalid, "the image is not signed: there is no seal at byte {}", offset(file_system_size))
        .advice(SEAL_IT)
}

fn altered(how: &str) -> Error {
    error!(Invalid, "the seal has been altered: {how}").advice(WRITE_AGAIN)
}

impl Record {
    /// The tree and its root hash, if one of `keys` vouches for them. The slot is both the tree's
    /// data device and its hash device.
    pub fn verify(&self, keys: &[PublicKey]) -> Result<(Tree, Vec<u8>)> {
        let signature = self.bytes.array(SIGNED_SIZE);
        if signature == [0; Signature::BYTES] {
            return Err(error!(Invalid, "the image is not signed: sealing it was interrupted")
                .advice("run slotctl seal on the image again"));
        }
        let signer = self.signer();
        if signer.verify(self.bytes.array::<SIGNED_SIZE>(0), &Signature::new(signature)).is_err() {
            return Err(altered("its signature does not fit its contents"));
        }
        if !keys.contains(&signer) {
            let error =
                error!(WrongKey, "the image is signed by an unlisted key, {}", pem::fingerprint(&signer))
                    .advice("seal it with a listed key, or add its key to the initramfs as a verity_key");
            return Err(keys
                .iter()
                .fold(error, |all, key| all.seen(format!("listed: {}", pem::fingerprint(key)))));
        }
        let tree = self.claimed_tree()?;
        let (end, size) = (tree.end(DIGEST_SIZE), self.slot_size);
        if end > size {
            return Err(error!(Invalid, "the sealed image has {end} bytes, but only {size} are there")
                .advice("the image is cut short or its partition is too small: write it again"));
        }
        Ok((tree, self.bytes.array::<DIGEST_SIZE>(128).into()))
    }

    /// Refuses a seal that an earlier image of the same size has left behind, by a sample of the
    /// blocks. It vouches for nothing, and leaves a record or a tree that is not whole to other checks.
    pub fn check_belongs_to(&self, slot: &Reader) -> Result<()> {
        let Ok(tree) = self.claimed_tree() else { return Ok(()) };
        let is_whole = tree.end(DIGEST_SIZE) <= slot.size()
            && tree
                .root_hash(slot, slot)
                .ok()
                .flatten()
                .is_some_and(|it| it == self.bytes.array::<DIGEST_SIZE>(128));
        let (true, Some(&leaf_blocks)) = (is_whole, tree.levels(DIGEST_SIZE).first()) else { return Ok(()) };
        let leaves = tree.end(DIGEST_SIZE) - leaf_blocks * u64::from(tree.hash_block_size);
        let size = u64::from(tree.data_block_size);
        // A flasher may skip the image's holes, which no file system reads.
        let hole = tree.digest(Algorithm::Sha256, &vec![0; size as usize]);
        let differs = |block: &u64| {
            let signed = slot.bytes(leaves + block * DIGEST_SIZE as u64, DIGEST_SIZE);
            // A block that cannot be read may be one that nothing needs.
            let (Ok(signed), Ok(found)) = (signed, slot.bytes(block * size, size as usize)) else {
                return false;
            };
            signed != hole && signed != tree.digest(Algorithm::Sha256, &found)
        };
        let Some(block) = sample(&tree, slot).find(differs) else { return Ok(()) };
        Err(error!(
            Invalid,
            "the image is not signed: the seal at byte {} is for other contents", self.offset
        )
        .seen(format!("block {block} differs: it was written over a sealed image, or is damaged"))
        .advice(SEAL_IT))
    }

    /// The key that the record names. Anyone can write any key here.
    pub fn signer(&self) -> PublicKey {
        PublicKey::new(self.bytes.array(160))
    }

    /// The tree that the record describes, signed or not.
    pub fn claimed_tree(&self) -> Result<Tree> {
        let bytes = &self.bytes;
        let tree = Tree {
            hash_type: bytes.le32(20),
            data_block_size: bytes.le32(24),
            hash_block_size: bytes.le32(28),
            data_blocks: bytes.le64(32),
            hash_start: bytes.le64(40),
            algorithm: bytes.text(48, 32),
            uuid: bytes.array(80),
            salt: bytes.array::<DIGEST_SIZE>(96).into(),
        };
        tree.validate()?;
        // An unverified superblock led us here, so the signed size has the last word.
        if tree.data_size() != self.offset {
            return Err(altered("it was made for a file system of another size"));
        }
        Ok(tree)
    }
}

/// Where two builds are likeliest to differ. erofs has its first inodes at the start, squashfs its
/// tables at the end, and ext4 says where it has its own.
fn sample(tree: &Tree, slot: &Reader) -> impl Iterator<Item = u64> {
    let (size, blocks) = (u64::from(tree.data_block_size), tree.data_blocks);
    let run = SAMPLED_END.div_ceil(size);
    let starts = [Some(0), ext4_inodes(slot).map(|offset| offset / size), Some(blocks.saturating_sub(run))];
    let between = (1..=SAMPLES_BETWEEN).map(move |index| index * blocks / (SAMPLES_BETWEEN + 1));
    starts
        .into_iter()
        .flatten()
        .flat_map(move |start| start..start + run)
        .chain(between)
        .filter(move |&block| block < blocks)
}

/// Where the first group's inode table is, by the descriptor that follows the superblock.
fn ext4_inodes(slot: &Reader) -> Option<u64> {
    let block_size = superblock::probe(slot).ok()??.ext4?.block_size;
    let descriptor: [u8; 12] = slot.array(block_size.max(2048)).ok()?;
    Some(u64::from(descriptor.le32(8)) * block_size)
}

/// The bytes that `signer` signs. With the signature after them, they are the record.
#[cfg(any(feature = "ctl", test))]
pub fn message(tree: &Tree, root_hash: &[u8], signer: &PublicKey) -> Vec<u8> {
    let mut algorithm = tree.algorithm.clone().into_bytes();
    algorithm.resize(32, 0);
    let fields: [&[u8]; 12] = [
        MAGIC,
        &VERSION.to_le_bytes(),
        &tree.hash_type.to_le_bytes(),
        &tree.data_block_size.to_le_bytes(),
        &tree.hash_block_size.to_le_bytes(),
        &tree.data_blocks.to_le_bytes(),
        &tree.hash_start.to_le_bytes(),
        &algorithm,
        &tree.uuid,
        &tree.salt,
        root_hash,
        signer.as_slice(),
    ];
    fields.concat()
}

#[cfg(test)]
mod tests {
    use ed25519_compact::KeyPair;

    use super::*;
    use crate::error::Kind;
    use crate::format::hex;

    /// Devices in the field read these bytes: never change them. openssl made the signature.
    const VERSION_1: [&str; 14] = [
        "736c6f74696e69742d7365616c000000",                                 // magic
        "01000000",                                                         // version
        "01000000",                                                         // hash type
        "00040000",                                                         // data block size
        "00100000",                                                         // hash block size
        "0800000000000000",                                                 // data blocks
        "0400000000000000",                                                 // hash start
        "7368613235360000000000000000000000000000000000000000000000000000", // algorithm
        "aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa",                                 // UUID
        "bbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbb", // salt
        "cccccccccccccccccccccccccccccccccccccccccccccccccccccccccccccccc", // root hash
        "ea4a6c63e29c520abef5507b132ec5f9954776aebebe7b92421eea691446d22c", // public key
        "bf970307b6f7c4ec0c1648c0ea4be1354da432f751441223fb7966f3ba15b4b1", // signature: R
        "0c2d0712550096b17a6cc20664c763973132e4807c36059139de33affaff9c08", // signature: S
    ];
    const FILE_SYSTEM_SIZE: u64 = 5000;

    fn key(seed: u8) -> KeyPair {
        KeyPair::from_seed([seed; 32].into())
    }

    fn tree() -> Tree {
        Tree {
            hash_type: 1,
            algorithm: "sha256".into(),
            data_block_size: 1024,
            hash_block_size: 4096,
            data_blocks: 8,
            salt: vec![0xbb; 32],
            uuid: [0xaa; 16],
            hash_start: 4,
        }
    }

    fn record() -> Vec<u8> {
        hex::decode(&VERSION_1.concat()).unwrap()
    }

    fn slot(record: &[u8]) -> Reader {
        let mut slot = vec![0xee; 5 * 4096];
        slot[8192..][..record.len()].copy_from_slice(record);
        Reader::of_bytes(slot)
    }

    fn check(slot: &Reader, keys: &[PublicKey]) -> Result<(Tree, Vec<u8>)> {
        find(slot, FILE_SYSTEM_SIZE)?.ok_or_else(|| unsigned(FILE_SYSTEM_SIZE))?.verify(keys)
    }

    #[test]
    fn version_1_is_read_and_written_as_promised() {
        assert_eq!(check(&slot(&record()), &[key(1).pk, key(7).pk]).unwrap(), (tree(), vec![0xcc; 32]));
        let message = message(&tree(), &[0xcc; 32], &key(7).pk);
        assert_eq!([&message, key(7).sk.sign(&message, None).as_slice()].concat(), record());
    }

    #[test]
    fn no_byte_of_the_record_can_change() {
        for index in 0..RECORD_SIZE {
            let mut record = record();
            record[index] ^= 2;
            let error = check(&slot(&record), &[key(7).pk]).unwrap_err();
            let wanted = match index {
                0..16 => "the image is not signed",
                16..20 => "the seal has version",
                _ => "the seal has been altered",
            };
            assert!(error.cause().starts_with(wanted), "byte {index}: {error}");
        }
    }

    #[test]
    fn an_unlisted_key_is_named_beside_the_listed_ones() {
        let error = check(&slot(&record()), &[key(1).pk]).unwrap_err();
        assert_eq!(error.kind(), Kind::WrongKey);
        assert_eq!(error.cause(), "the image is signed by an unlisted key, 324be2dea8bc4446");
        assert_eq!(error.details().next().unwrap(), format!("listed: {}", pem::fingerprint(&key(1).pk)));
    }

    #[test]
    fn a_good_record_in_the_wrong_surroundings_is_refused() {
        let (sealed, keys) = (slot(&record()), [key(7).pk]);
        assert!(find(&sealed, 4096).unwrap().is_none(), "an older, larger image's seal is not ours");
        assert!(find(&sealed, u64::MAX).unwrap().is_none());
        let moved = find(&sealed.slice(4096, u64::MAX), 4096).unwrap().unwrap();
        assert!(moved.verify(&keys).unwrap_err().cause().ends_with("of another size"));
        let short = check(&sealed.slice(0, 20479), &keys).unwrap_err();
        assert_eq!(short.cause(), "the sealed image has 20480 bytes, but only 20479 are there");
    }
}
