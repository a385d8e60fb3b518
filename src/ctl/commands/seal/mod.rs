//! `slotctl seal`

mod image;
mod signer;

use std::path::PathBuf;
use std::process::ExitCode;

use self::image::Image;
use self::signer::Signer;
use crate::ctl::host::output;
use crate::ctl::host::replace;
use crate::ctl::read::hash_tree;
use crate::error::Result;
use crate::format::{hex, pem, seal};

const EXAMPLES: &str = "\
Examples:
  openssl genpkey -algorithm ed25519 -out private.pem
  slotctl seal root.img --key private.pem

  slotctl seal root.img --public-key public.pem --signer ./sign-with-hsm

  slotctl seal root.img --public-key public.pem --message root.msg
  openssl pkeyutl -sign -rawin -inkey private.pem -in root.msg -out root.sig
  slotctl seal root.img --public-key public.pem --signature root.sig";

/// Append a verity tree and a signed record to a file system image
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
#[command(group = clap::ArgGroup::new("signing").required(true))]
pub struct Args {
    /// An erofs, ext4 or squashfs image. An earlier seal is replaced
    image: PathBuf,
    /// Sign with this Ed25519 private key
    #[arg(long, value_name = "PEM", group = "signing", conflicts_with = "public_key")]
    key: Option<PathBuf>,
    /// The public half of a key that is kept elsewhere
    #[arg(long, value_name = "PEM", required_unless_present = "key")]
    public_key: Option<PathBuf>,
    /// Sign by running `PROGRAM FILE`, which prints its signature of the file
    #[arg(long, value_name = "PROGRAM", group = "signing")]
    signer: Option<PathBuf>,
    /// Only write the bytes to be signed to this file; leave the image as it is
    #[arg(long, value_name = "FILE", group = "signing")]
    message: Option<PathBuf>,
    /// Seal with this signature of the file that --message wrote
    #[arg(long, value_name = "FILE", group = "signing")]
    signature: Option<PathBuf>,
}

/// The image is not written until the signature is known to be good.
pub fn run(args: Args) -> Result<ExitCode> {
    let signer = Signer::chosen(&args)?;
    let image = Image::open(&args.image, args.message.is_none())?;
    let mut tree = image.plan_tree()?;
    image.check_room(&tree)?;

    let (top, leaves) = {
        let progress = output::progress("hashing", tree.data_size());
        hash_tree::make(&mut tree, &image.name, &mut progress.wrap_read(image.data()?))?
    };
    let message = seal::message(&tree, &top.root_hash, &signer.public_key);

    if let Some(path) = &args.message {
        if image.is_at(path) {
            return Err(error!(Invalid, "--message names the image itself").advice("name a new file"));
        }
        replace::file(path, 0o666, &message)?;
        output::note(format_args!("sign {}, then run this again with --signature", path.display()));
        return Ok(ExitCode::SUCCESS);
    }
    image.write_seal(&tree, &top, leaves, &message, &signer.sign(&message)?)?;

    let (name, root_hash) = (quoted(&image.name), hex::encode(&top.root_hash));
    output::print(format_args!(
        "root hash: {root_hash}\n\
         key:       {}\n\
         size:      {} bytes\n\
         check:     veritysetup verify {name} {name} {root_hash} --hash-offset={}\n",
        pem::fingerprint(&signer.public_key),
        tree.end(seal::DIGEST_SIZE),
        tree.data_size() + seal::BLOCK_SIZE,
    ))?;
    Ok(ExitCode::SUCCESS)
}

/// `word` as a shell takes it.
fn quoted(word: &str) -> String {
    match word.chars().all(|c| c.is_ascii_alphanumeric() || "/._+-".contains(c)) {
        true => word.into(),
        false => format!("'{}'", word.replace('\'', r"'\''")),
    }
}
