//! `slotctl manifest`

mod build;
mod uki;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use serde_json::Value;

use crate::ctl::host::tool::Tool;
use crate::ctl::host::{output, replace};
use crate::ctl::payload::{self, Manifest, digest};
use crate::error::{Context, Result};
use crate::format::hex;

const SBSIGN: Tool = Tool { program: "sbsign", package: "sbsigntool" };

const EXAMPLES: &str = "\
Examples:
  slotctl manifest build --version 2.0 --root root.erofs --kernel vmlinuz --initramfs initramfs.img -o update
  slotctl manifest sign --manifest update/*.manifest --key db.key --cert db.pem
  slotctl manifest rehash --manifest update/*.manifest";

/// Make and sign an update for the ghaf layout
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    Build(build::Args),
    /// Sign the update's UKI for secure boot with sbsign, and update the manifest
    Sign {
        /// The update's manifest, with its files beside it
        #[arg(long, value_name = "FILE")]
        manifest: PathBuf,
        /// The private key: a PEM file, or with --engine its name there
        #[arg(long)]
        key: PathBuf,
        /// Its certificate
        #[arg(long, value_name = "PEM")]
        cert: PathBuf,
        /// The OpenSSL engine that holds the key, such as pkcs11
        #[arg(long, value_name = "NAME")]
        engine: Option<String>,
    },
    /// Update the manifest after something else has signed or changed the UKI
    Rehash {
        /// The update's manifest, with its files beside it
        #[arg(long, value_name = "FILE")]
        manifest: PathBuf,
    },
}

pub fn run(args: Args) -> Result<ExitCode> {
    let path = match args.command {
        Command::Build(args) => build::run(&args)?,
        Command::Sign { manifest, key, cert, engine } => {
            sign(&Manifest::read(&manifest)?, &key, &cert, engine.as_deref())?;
            rehash(manifest)?
        }
        Command::Rehash { manifest } => rehash(manifest)?,
    };
    output::print(format_args!("{}\n", path.display()))?;
    Ok(ExitCode::SUCCESS)
}

fn sign(manifest: &Manifest, key: &Path, cert: &Path, engine: Option<&str>) -> Result<()> {
    let kernel = &manifest.kernel;
    payload::check_digest(kernel)
        .map_err(|error| error.advice("if you changed it yourself, run slotctl manifest rehash first"))?;
    let directory = tempfile::tempdir().context("cannot make a temporary directory")?;
    let (signed, mut command) = (directory.path().join("signed"), SBSIGN.command());
    command.args(engine.into_iter().flat_map(|name| ["--engine", name]));
    command
        .arg("--key")
        .arg(key)
        .arg("--cert")
        .arg(cert)
        .arg("--output")
        .arg(&signed)
        .arg("--")
        .arg(&kernel.path);
    SBSIGN.run(&mut command, &format!("sign {}", kernel.path.display()))?;
    replace::file(&kernel.path, 0o666, &fs::read(signed).context("cannot read what sbsign wrote")?)
}

fn rehash(path: PathBuf) -> Result<PathBuf> {
    let mut manifest = Manifest::read(&path)?;
    payload::uki::check_words(&manifest)
        .map_err(|error| error.or_advice("put back the UKI of this update"))?;
    let (sha256, size) = digest::of_file(&manifest.kernel.path)?;
    if let Some(Value::Object(kernel)) = manifest.json.get_mut("kernel") {
        kernel
            .extend([("sha256".into(), hex::encode(&sha256).into()), ("unpacked_size".into(), size.into())]);
        kernel.entry("packed_size").and_modify(|stated| *stated = size.into());
    }
    write(&path, manifest.json).map(|()| path)
}

/// Laid out as Ghaf's build does it.
fn write(path: &Path, mut json: Value) -> Result<()> {
    json.sort_all_objects();
    replace::file(path, 0o666, format!("{json:#}\n").as_bytes())
}
