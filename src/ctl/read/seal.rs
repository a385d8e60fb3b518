//! The seal of an image, in words and as JSON.

use std::fmt;

use serde_json::{Value, json};

use crate::error::Result;
use crate::format::reader::Reader;
use crate::format::verity::Tree;
use crate::format::{hex, pem, seal, superblock};

/// A seal whose signature fits the key that it names. Only a sample of the data has been hashed.
pub struct Description {
    file_system: &'static str,
    key: String,
    root_hash: String,
    tree: Tree,
}

/// `None` where `image` is no file system or has no seal; an error where its seal is broken.
pub fn describe(image: &Reader) -> Result<Option<Description>> {
    let Some((kind, Some(size))) = superblock::probe(image)?.map(|found| (found.kind, found.size)) else {
        return Ok(None);
    };
    let Some(record) = seal::find(image, size)? else { return Ok(None) };
    record.check_belongs_to(image)?;
    let (tree, root_hash) = record.verify(&[record.signer()])?;
    let (key, root_hash) = (pem::fingerprint(&record.signer()), hex::encode(&root_hash));
    Ok(Some(Description { file_system: kind.name(), key, root_hash, tree }))
}

impl Description {
    pub fn json(&self) -> Value {
        let tree = &self.tree;
        json!({
            "seal_version": seal::VERSION,
            "file_system": self.file_system,
            "key": self.key,
            "root_hash": self.root_hash,
            "algorithm": tree.algorithm,
            "salt": hex::encode(&tree.salt),
            "data_block_size": tree.data_block_size,
            "data_blocks": tree.data_blocks,
            "hash_block_size": tree.hash_block_size,
            "hash_offset": tree.data_size() + seal::BLOCK_SIZE,
            "size": tree.end(seal::DIGEST_SIZE),
        })
    }
}

impl fmt::Display for Description {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.json().as_object().into_iter().flatten().try_for_each(|(name, value)| {
            let value = value.as_str().map_or_else(|| value.to_string(), String::from);
            writeln!(f, "{:17}{value}", name.replace('_', " ") + ":")
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn describes_a_seal_only_while_it_is_whole() {
        let key = ed25519_compact::KeyPair::from_seed([7; 32].into());
        let tree = Tree {
            hash_type: 1,
            algorithm: "sha256".into(),
            data_block_size: 4096,
            hash_block_size: 4096,
            data_blocks: 1,
            salt: vec![0; 32],
            uuid: [0; 16],
            hash_start: 3,
        };
        let mut image = vec![0; 3 * 4096];
        image[..4].copy_from_slice(b"hsqs");
        image[40] = 96;
        let of = |image: &[u8]| describe(&Reader::of_bytes(image.into()));
        assert!(of(&image).unwrap().is_none());

        let message = seal::message(&tree, &[0xcc; 32], &key.pk);
        image[4096..][..256].copy_from_slice(&[&message, &key.sk.sign(&message, None)[..]].concat());
        let description = of(&image).unwrap().unwrap();
        assert_eq!(description.json()["root_hash"], "cc".repeat(32));
        assert!(description.to_string().contains("key:             324be2dea8bc4446\n"));
        image[4096 + 128] = 0;
        assert!(of(&image).is_err());
    }
}
