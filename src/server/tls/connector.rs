//! TLS for the connections that we open. As in Redis, the other's certificate must come from an authority that we
//! trust, whatever name it is for.

use std::io;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::source::Source;
use super::verifier::is_authority_itself;
use super::{TlsError, authorities, provider, versions};
use crate::cluster::Duplex;
use crate::config::Config;
use crate::replication::{Handshake, Stream};

#[derive(Debug)]
struct AnyName {
    roots: RootCertStore,
    authorities: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for AnyName {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let (parsed, algorithms) = (ParsedCertificate::try_from(presented)?, self.algorithms.all);
        match verify_server_cert_signed_by_trust_anchor(
            &parsed,
            &self.roots,
            intermediates,
            now,
            algorithms,
        ) {
            Err(error) if !is_authority_itself(&error, presented, &self.authorities) => Err(error),
            _ => Ok(ServerCertVerified::assertion()),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// Reads the files anew.
pub fn connector(config: &Config) -> Result<TlsConnector, TlsError> {
    let provider = Arc::new(provider(&config.tls_ciphersuites)?);
    if let Some(path) = &config.tls_ca_cert_file {
        Source::new("tls-ca-cert-file", path).require_regular_file()?;
    }
    let (roots, authorities) = authorities(config)?;
    if roots.is_empty() {
        return Err(TlsError(
            "TLS to another server needs tls-ca-cert-file or tls-ca-cert-dir".into(),
        ));
    }
    let verifier = AnyName {
        roots,
        authorities,
        algorithms: provider.signature_verification_algorithms,
    };
    let builder = ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(&versions(config))
        .map_err(|error| TlsError(format!("tls-protocols: {error}")))?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let (chain, key) = match (&config.tls_client_cert_file, &config.tls_cert_file) {
        (Some(path), _) => (
            Source::new("tls-client-cert-file", path),
            Source::required(
                "tls-client-key-file",
                config.tls_client_key_file.as_deref(),
                "tls-client-cert-file",
            )?,
        ),
        (None, Some(path)) => (
            Source::new("tls-cert-file", path),
            Source::required(
                "tls-key-file",
                config.tls_key_file.as_deref(),
                "tls-cert-file",
            )?,
        ),
        (None, None) => return Ok(Arc::new(builder.with_no_client_auth()).into()),
    };
    // They are read again for each connection.
    chain
        .require_regular_file()
        .and(key.require_regular_file())?;
    let client = builder.with_client_auth_cert(chain.certificates()?, key.private_key()?);
    Ok(Arc::new(client.map_err(|error| key.error(error))?).into())
}

pub fn secure(config: &Config, socket: TcpStream) -> Handshake {
    let (connector, primary) = (connector(config), config.replicaof.clone());
    Box::pin(async move {
        let named = primary.and_then(|primary| ServerName::try_from(primary.host).ok());
        let name = named.unwrap_or(socket.peer_addr()?.ip().into());
        let handshake = connector.map_err(io::Error::other)?.connect(name, socket);
        Ok(Box::new(handshake.await?) as Box<dyn Stream>)
    })
}

/// For MIGRATE, which follows `tls-cluster`.
pub fn wrap(config: &Config, socket: std::net::TcpStream) -> io::Result<Box<dyn Duplex>> {
    if !config.cluster.is_tls {
        return Ok(Box::new(socket));
    }
    let client = connector(config)
        .map_err(io::Error::other)?
        .config()
        .clone();
    let connection = rustls::ClientConnection::new(client, socket.peer_addr()?.ip().into())
        .map_err(io::Error::other)?;
    Ok(Box::new(rustls::StreamOwned::new(connection, socket)))
}
