//! The certificates for TLS.

use std::fmt;

use redis::{Client, ConnectionAddr, ConnectionInfo, TlsCertificates};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

const MAX_PEM_BYTES: usize = 4 << 20;

/// A certificate or a key cannot be used. This does not repeat it.
#[derive(Clone, Debug)]
pub struct TlsError(String);

impl TlsError {
    pub(super) fn unused() -> Self {
        Self("certificates were given, but no URL starts with rediss://".to_owned())
    }
}

impl fmt::Display for TlsError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for TlsError {}

/// Checks that `pem` has a `T`, since the `redis` crate takes a file with none for an empty list.
fn checked<T: PemObject>(pem: &[u8], what: &str) -> Result<Vec<u8>, TlsError> {
    if pem.len() > MAX_PEM_BYTES {
        return Err(TlsError(format!("the {what} has more than {MAX_PEM_BYTES} bytes")));
    }
    let pem = pem.strip_prefix("\u{feff}".as_bytes()).unwrap_or(pem);
    let unreadable = |_| {
        TlsError(format!("there is no {what}: expected UTF-8 text in PEM format, with no password"))
    };
    T::from_pem_slice(pem).map_err(unreadable)?;
    Ok(pem.to_vec())
}

pub(super) fn certificates(pem: &[u8], what: &str) -> Result<Vec<u8>, TlsError> {
    checked::<CertificateDer<'_>>(pem, what)
}

pub(super) fn private_key(pem: &[u8]) -> Result<Vec<u8>, TlsError> {
    checked::<PrivateKeyDer<'_>>(pem, "private key")
}

/// Has a server reached with these certificates, and returns false if it does not use TLS.
pub(super) fn apply(
    certificates: &TlsCertificates,
    server: &mut ConnectionInfo,
) -> Result<bool, TlsError> {
    if !matches!(server.addr(), ConnectionAddr::TcpTls { .. }) {
        return Ok(false);
    }
    let client = Client::build_with_tls(server.clone(), certificates.clone());
    *server = client
        .map_err(|_| TlsError("a certificate is malformed".to_owned()))?
        .get_connection_info()
        .clone();
    Ok(true)
}
