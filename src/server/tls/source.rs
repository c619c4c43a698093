//! Reads certificates and keys, and says what is wrong with them.

use std::fmt::Display;
use std::fs;
use std::path::{Path, PathBuf};

use rustls::RootCertStore;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::TlsError;

const SUPPORTED_KEYS: &str = "use RSA of 2048 to 4096 bits, P-256, P-384 or Ed25519";

/// Names a kind of key that OpenSSL makes and ring lacks, by the object identifier in its DER.
fn unsupported_kind(der: &[u8]) -> Option<&'static str> {
    const KINDS: [(&str, &[u8]); 3] = [
        ("P-521", b"\x06\x05\x2B\x81\x04\x00\x23"),
        ("secp256k1", b"\x06\x05\x2B\x81\x04\x00\x0A"),
        ("Ed448", b"\x06\x03\x2B\x65\x71"),
    ];
    // Further on is the key itself, which may hold any bytes.
    let start = &der[..der.len().min(96)];
    let is_named = |identifier| memchr::memmem::find(start, identifier).is_some();
    KINDS
        .into_iter()
        .find_map(|(name, identifier)| is_named(identifier).then_some(name))
}

/// A path, and the setting that named it.
pub struct Source<'a> {
    pub setting: &'static str,
    path: &'a Path,
}

impl<'a> Source<'a> {
    pub fn new(setting: &'static str, path: &'a Path) -> Self {
        Self { setting, path }
    }

    /// For a file that the setting `by` makes necessary.
    pub fn required(
        setting: &'static str,
        path: Option<&'a Path>,
        by: &str,
    ) -> Result<Self, TlsError> {
        path.map(|path| Self::new(setting, path))
            .ok_or_else(|| TlsError(format!("{setting}: must be set when {by} is")))
    }

    pub fn error(&self, reason: impl Display) -> TlsError {
        TlsError(format!("{} {:?}: {reason}", self.setting, self.path))
    }

    /// The PEM parser's own messages quote the file, which may hold a key.
    fn pem_error(&self, error: pem::Error, wanted: &str) -> TlsError {
        match error {
            pem::Error::Io(error) => self.error(error),
            pem::Error::NoItemsFound => self.error(format_args!("holds no {wanted} in PEM form")),
            _ => self.error(format_args!("holds PEM that is not a valid {wanted}")),
        }
    }

    pub fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, TlsError> {
        CertificateDer::pem_file_iter(self.path)
            .and_then(Iterator::collect)
            .and_then(|found: Vec<_>| match found.is_empty() {
                true => Err(pem::Error::NoItemsFound),
                false => Ok(found),
            })
            .map_err(|error| self.pem_error(error, "certificate"))
    }

    pub fn private_key(&self) -> Result<PrivateKeyDer<'static>, TlsError> {
        PrivateKeyDer::from_pem_file(self.path)
            .map_err(|error| self.pem_error(error, "unencrypted private key"))
    }

    /// For a key that cannot sign.
    pub fn unusable_key(&self, key: &PrivateKeyDer<'_>) -> TlsError {
        let kind = unsupported_kind(key.secret_der()).unwrap_or("this type or size of key");
        self.error(format_args!("{kind} is not supported; {SUPPORTED_KEYS}"))
    }

    /// Adds the file's certificates to `roots`, and returns them.
    pub fn add_authorities(
        &self,
        roots: &mut RootCertStore,
    ) -> Result<Vec<CertificateDer<'static>>, TlsError> {
        let (certificates, earlier) = (self.certificates()?, roots.len());
        for certificate in certificates.iter().cloned() {
            roots.add(certificate).map_err(|error| self.error(error))?;
        }
        // The others of a bundle still serve.
        let mut added = roots.roots[earlier..].iter();
        if let Some(kind) = added.find_map(|root| unsupported_kind(&root.subject_public_key_info)) {
            let reason = format!("an authority with a {kind} key admits nobody; {SUPPORTED_KEYS}");
            tracing::warn!("{}", self.error(reason));
        }
        Ok(certificates)
    }

    /// A pipe or a device could hold up the thread, and its clients, for good.
    pub fn require_regular_file(&self) -> Result<(), TlsError> {
        let metadata = self.path.metadata().map_err(|error| self.error(error))?;
        let is_file = metadata.is_file().then_some(());
        is_file.ok_or_else(|| self.error("is not a regular file"))
    }

    /// The files named like `1a2b3c4d.0`. Redis trusts no others in the directory.
    pub fn indexed_files(&self) -> Result<Vec<PathBuf>, TlsError> {
        let is_indexed = |name: &str| {
            name.split_once('.').is_some_and(|(hash, serial)| {
                let is_hash = hash.len() == 8 && hash.bytes().all(|b| b.is_ascii_hexdigit());
                is_hash && serial.parse::<u32>().is_ok()
            })
        };
        let mut paths = Vec::new();
        for entry in fs::read_dir(self.path).map_err(|error| self.error(error))? {
            let entry = entry.map_err(|error| self.error(error))?;
            if entry.file_name().to_str().is_some_and(is_indexed) {
                paths.push(entry.path());
            }
        }
        if paths.is_empty() {
            return Err(self.error("holds no indexed certificate; run `openssl rehash` on it"));
        }
        Ok(paths)
    }
}
