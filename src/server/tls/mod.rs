//! Turns Redis's `tls-*` settings into rustls's, and shakes hands with clients.

mod connector;
mod refusals;
mod source;
#[cfg(test)]
mod tests;
mod verifier;

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use rustls::crypto::CryptoProvider;
use rustls::crypto::ring::{self, cipher_suite};
use rustls::pki_types::CertificateDer;
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{RootCertStore, ServerConfig, SupportedProtocolVersion, version};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use crate::config::{ClientAuth, Config, TlsVersion};
use crate::scheduler::Socket;
pub use connector::{connector, secure, wrap};
use refusals::Refusals;
use source::Source;
use verifier::Verifier;

const HANDSHAKE_TIME: Duration = Duration::from_secs(10);

/// One line that names the setting at fault and its file, and never holds key material.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct TlsError(String);

pub struct Tls {
    acceptor: ArcSwap<TlsAcceptor>,
    refusals: Refusals,
}

impl Tls {
    pub fn new(config: &Config) -> Result<Self, TlsError> {
        Ok(Self {
            acceptor: ArcSwap::from_pointee(acceptor(config)?),
            refusals: Refusals::default(),
        })
    }

    /// Reads the files again, for the handshakes to come. After an error nothing has changed.
    pub fn reload(&self, config: &Config) -> Result<(), TlsError> {
        let asks_clients = config.tls_auth_clients != ClientAuth::Off;
        for (setting, path) in [
            ("tls-cert-file", config.tls_cert_file.as_ref()),
            ("tls-key-file", config.tls_key_file.as_ref()),
            (
                "tls-ca-cert-file",
                config.tls_ca_cert_file.as_ref().filter(|_| asks_clients),
            ),
        ] {
            path.map_or(Ok(()), |path| {
                Source::new(setting, path).require_regular_file()
            })?;
        }
        self.acceptor.store(Arc::new(acceptor(config)?));
        tracing::info!("Loaded the TLS certificates again");
        Ok(())
    }

    /// `None` if the handshake fails, which is logged.
    pub async fn accept(&self, socket: Socket, address: &str) -> Option<TlsStream<Socket>> {
        let handshake = self.acceptor.load().accept(socket);
        tokio::time::timeout(HANDSHAKE_TIME, handshake)
            .await
            .unwrap_or_else(|late| Err(late.into()))
            .inspect_err(|error| self.refusals.note(address, error))
            .ok()
    }
}

/// The bus has no password, so every node must show a certificate.
pub fn bus_acceptor(config: &Config) -> Result<TlsAcceptor, TlsError> {
    acceptor(&Config {
        tls_auth_clients: ClientAuth::Required,
        ..config.clone()
    })
}

fn acceptor(config: &Config) -> Result<TlsAcceptor, TlsError> {
    let cert_file = Source::required("tls-cert-file", config.tls_cert_file.as_deref(), "tls-port")?;
    let key_file = Source::required("tls-key-file", config.tls_key_file.as_deref(), "tls-port")?;
    let (chain, key) = (cert_file.certificates()?, key_file.private_key()?);
    let provider = Arc::new(provider(&config.tls_ciphersuites)?);
    if provider
        .key_provider
        .load_private_key(key.clone_key())
        .is_err()
    {
        return Err(key_file.unusable_key(&key));
    }
    let mut server = ServerConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&versions(config))
        .map_err(|error| TlsError(format!("tls-protocols: {error}")))?
        .with_client_cert_verifier(client_verifier(config, provider)?)
        .with_single_cert(chain, key)
        .map_err(|error| match error {
            rustls::Error::InconsistentKeys(_) => {
                key_file.error("is not the key of the first certificate in tls-cert-file")
            }
            rustls::Error::InvalidCertificate(reason) => cert_file.error(format_args!(
                "is not a usable X.509 v3 certificate: {reason}"
            )),
            other => key_file.error(other),
        })?;
    server.ignore_client_order = config.tls_prefer_server_ciphers;
    if !config.tls_session_caching {
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;
    }
    Ok(Arc::new(server).into())
}

fn versions(config: &Config) -> Vec<&'static SupportedProtocolVersion> {
    let mut versions: Vec<_> = (config.tls_protocols.iter())
        .map(|protocol| match protocol {
            TlsVersion::V1_2 => &version::TLS12,
            TlsVersion::V1_3 => &version::TLS13,
        })
        .collect();
    if versions.is_empty() {
        versions.extend(rustls::DEFAULT_VERSIONS);
    }
    versions
}

fn authorities(config: &Config) -> Result<(RootCertStore, Vec<CertificateDer<'static>>), TlsError> {
    let (mut roots, mut authorities) = (RootCertStore::empty(), Vec::new());
    if let Some(path) = &config.tls_ca_cert_file {
        authorities = Source::new("tls-ca-cert-file", path).add_authorities(&mut roots)?;
    }
    if let Some(path) = &config.tls_ca_cert_dir {
        let directory = Source::new("tls-ca-cert-dir", path);
        for path in directory.indexed_files()? {
            authorities.extend(Source::new(directory.setting, &path).add_authorities(&mut roots)?);
        }
    }
    Ok((roots, authorities))
}

/// The ciphers on offer. As in OpenSSL, `ciphersuites` restricts only TLS 1.3.
fn provider(ciphersuites: &str) -> Result<CryptoProvider, TlsError> {
    #[allow(
        deprecated,
        reason = "ring lacks post-quantum key exchange; the manual says so"
    )]
    let mut provider = ring::default_provider();
    if ciphersuites.is_empty() {
        return Ok(provider);
    }
    let mut chosen = Vec::new();
    for name in ciphersuites.split(':').map(str::trim) {
        chosen.push(match name.to_ascii_uppercase().as_str() {
            "TLS_AES_256_GCM_SHA384" => cipher_suite::TLS13_AES_256_GCM_SHA384,
            "TLS_AES_128_GCM_SHA256" => cipher_suite::TLS13_AES_128_GCM_SHA256,
            "TLS_CHACHA20_POLY1305_SHA256" => cipher_suite::TLS13_CHACHA20_POLY1305_SHA256,
            // Valid, but not in rustls; offering fewer than allowed is safe.
            "TLS_AES_128_CCM_SHA256" | "TLS_AES_128_CCM_8_SHA256" => continue,
            _ => {
                return Err(TlsError(format!(
                    "tls-ciphersuites: unknown suite {name:?}"
                )));
            }
        });
    }
    if chosen.is_empty() {
        return Err(TlsError(
            "tls-ciphersuites: CCM suites are not implemented".into(),
        ));
    }
    provider
        .cipher_suites
        .retain(|suite| suite.tls13().is_none());
    provider.cipher_suites.splice(..0, chosen);
    Ok(provider)
}

fn client_verifier(
    config: &Config,
    provider: Arc<CryptoProvider>,
) -> Result<Arc<dyn ClientCertVerifier>, TlsError> {
    if config.tls_auth_clients == ClientAuth::Off {
        return Ok(WebPkiClientVerifier::no_client_auth());
    }
    let (roots, authorities) = authorities(config)?;
    if roots.is_empty() {
        return Err(TlsError(
            "tls-auth-clients: needs tls-ca-cert-file or tls-ca-cert-dir, unless it is no".into(),
        ));
    }
    let mut builder = WebPkiClientVerifier::builder_with_provider(roots.into(), provider);
    if config.tls_auth_clients == ClientAuth::Optional {
        builder = builder.allow_unauthenticated();
    }
    let chains = builder
        .build()
        .map_err(|error| TlsError(format!("tls-auth-clients: {error}")))?;
    Ok(Arc::new(Verifier {
        chains,
        authorities,
    }))
}
