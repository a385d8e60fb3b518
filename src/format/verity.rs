//! dm-verity hash trees, as `veritysetup format` writes them.

use super::bytes::Fields;
use super::digest::Algorithm;
use super::reader::Reader;
use crate::error::Result;

pub const MAGIC: &[u8; 8] = b"verity\0\0";
pub const SUPERBLOCK_SIZE: u64 = 512;
const MAX_SALT: usize = 256;
/// The largest block that `veritysetup` accepts.
const MAX_BLOCK_SIZE: u32 = 512 << 10;

/// All that shapes a tree. The root hash does not cover it, so it is checked before use.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tree {
    /// 1, or 0 for Chrome OS's form, which hashes the salt last and packs digests without padding.
    pub hash_type: u32,
    pub algorithm: String,
    pub data_block_size: u32,
    pub hash_block_size: u32,
    pub data_blocks: u64,
    pub salt: Vec<u8>,
    pub uuid: [u8; 16],
    /// Where the tree's top level is on the hash device, in hash blocks.
    pub hash_start: u64,
}

impl Tree {
    /// The tree whose superblock is at `offset`, or `None` where there is no superblock.
    pub fn from_superblock(device: &Reader, offset: u64) -> Result<Option<Self>> {
        if !device.holds(offset, SUPERBLOCK_SIZE) {
            return Ok(None);
        }
        let block: [u8; SUPERBLOCK_SIZE as usize] = device.array(offset)?;
        if !block.starts_with(MAGIC) {
            return Ok(None);
        }
        let version = block.le32(8);
        if version != 1 {
            return Err(error!(Unsupported, "the verity superblock has version {version}, not 1")
                .advice("make the tree again with veritysetup format"));
        }
        let hash_block_size = block.le32(68);
        let tree = Self {
            hash_type: block.le32(12),
            algorithm: block.text(32, 32).to_ascii_lowercase(),
            data_block_size: block.le32(64),
            hash_block_size,
            data_blocks: block.le64(72),
            salt: block.iter().skip(88).take(block.le16(80).into()).copied().collect(),
            uuid: block.array(16),
            hash_start: (offset + SUPERBLOCK_SIZE).div_ceil(hash_block_size.max(1).into()),
        };
        tree.validate().map(|()| Some(tree))
    }

    /// The superblock that `veritysetup` reads this tree by.
    #[cfg(feature = "ctl")]
    pub fn superblock(&self) -> Vec<u8> {
        let fields: [(usize, &[u8]); 10] = [
            (0, MAGIC),
            (8, &1_u32.to_le_bytes()),
            (12, &self.hash_type.to_le_bytes()),
            (16, &self.uuid),
            (32, self.algorithm.as_bytes()),
            (64, &self.data_block_size.to_le_bytes()),
            (68, &self.hash_block_size.to_le_bytes()),
            (72, &self.data_blocks.to_le_bytes()),
            (80, &(self.salt.len() as u16).to_le_bytes()),
            (88, &self.salt),
        ];
        let mut block = Vec::new();
        for (offset, field) in fields {
            block.resize(offset, 0);
            block.extend(field);
        }
        block.resize(SUPERBLOCK_SIZE as usize, 0);
        block
    }

    /// Refuses values that would overflow our sums or be more than a word in a dm table.
    pub fn validate(&self) -> Result<()> {
        let block_size_ok = |size: u32| size.is_power_of_two() && (512..=MAX_BLOCK_SIZE).contains(&size);
        let name_ok = |c: char| c.is_ascii_alphanumeric() || c == '-' || c == '_';
        let fault = if self.hash_type > 1 {
            format!("hash type {}", self.hash_type)
        } else if self.algorithm.is_empty() || !self.algorithm.chars().all(name_ok) {
            format!("algorithm `{}`", self.algorithm)
        } else if !block_size_ok(self.data_block_size) || !block_size_ok(self.hash_block_size) {
            format!("block sizes {} and {}", self.data_block_size, self.hash_block_size)
        } else if self.data_blocks == 0 || self.data_blocks >= 1 << 44 {
            format!("{} data blocks", self.data_blocks)
        } else if self.hash_start >= 1 << 44 {
            format!("its start at block {}", self.hash_start)
        } else if self.salt.len() > MAX_SALT {
            format!("a salt of over {MAX_SALT} bytes")
        } else {
            return Ok(());
        };
        Err(error!(Invalid, "a verity tree cannot have {fault}")
            .advice("make the tree again with veritysetup format"))
    }

    /// The bytes that the tree protects.
    pub fn data_size(&self) -> u64 {
        self.data_blocks * u64::from(self.data_block_size)
    }

    /// The number of hash blocks in each level, from the leaves up to the single top block.
    /// One data block needs no level: its digest is the root hash.
    pub fn levels(&self, digest_size: usize) -> Vec<u64> {
        let fitting = u64::from(self.hash_block_size) / (digest_size as u64).max(1);
        let per_block = 1 << fitting.max(2).ilog2();
        let mut levels = Vec::new();
        let mut blocks = self.data_blocks;
        while blocks > 1 {
            blocks = blocks.div_ceil(per_block);
            levels.push(blocks);
        }
        levels
    }

    /// Where the tree ends on the hash device, in bytes.
    pub fn end(&self, digest_size: usize) -> u64 {
        let blocks = self.hash_start + self.levels(digest_size).iter().sum::<u64>();
        blocks.saturating_mul(self.hash_block_size.into())
    }

    /// The salted digest of one data or hash block.
    pub fn digest(&self, algorithm: Algorithm, block: &[u8]) -> Vec<u8> {
        match self.hash_type {
            0 => algorithm.digest(&[block, &self.salt]),
            _ => algorithm.digest(&[&self.salt, block]),
        }
    }

    /// The root hash that the stored tree has, or `None` if only the kernel knows the algorithm.
    pub fn root_hash(&self, data: &Reader, hashes: &Reader) -> Result<Option<Vec<u8>>> {
        let Some(algorithm) = Algorithm::named(&self.algorithm) else {
            return Ok(None);
        };
        let top = match self.data_blocks {
            1 => data.bytes(0, self.data_block_size as usize)?,
            _ => hashes
                .bytes(self.hash_start * u64::from(self.hash_block_size), self.hash_block_size as usize)?,
        };
        Ok(Some(self.digest(algorithm, &top)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn superblock() -> Vec<u8> {
        let mut block = vec![0; 8192];
        let mut put = |offset: usize, bytes: &[u8]| block[offset..][..bytes.len()].copy_from_slice(bytes);
        put(0, MAGIC);
        put(8, &[1, 0, 0, 0, 1]);
        put(32, b"sha256");
        put(64, &[0, 16, 0, 0, 0, 16]);
        put(72, &16385_u64.to_le_bytes());
        put(80, &[2]);
        put(88, &[0xab, 0xcd]);
        block
    }

    #[test]
    fn reads_a_superblock_and_works_out_the_levels() {
        let tree = Tree::from_superblock(&Reader::of_bytes(superblock()), 0).unwrap().unwrap();
        assert_eq!((tree.hash_start, tree.salt.as_slice()), (1, [0xab, 0xcd].as_slice()));
        assert_eq!(tree.levels(32), [129, 2, 1]);
        assert_eq!(tree.levels(20), [129, 2, 1], "digests are padded to a power of two");
        assert_eq!(tree.end(32), 133 * 4096);
    }

    #[test]
    fn a_damaged_superblock_is_refused_or_safe_to_use() {
        crate::testing::property::check(3000, |random| {
            let mut bytes = superblock();
            random.damage(&mut bytes[8..90]);
            let device = Reader::of_bytes(bytes);
            if let Ok(Some(tree)) = Tree::from_superblock(&device, 0) {
                assert!(!tree.algorithm.contains(' ') && tree.data_size() > 0 && tree.end(64) > 0);
                let _ = tree.root_hash(&device, &device);
            }
        });
    }
}
