//! Who may ask the console, and the headers of its responses.

use std::net::IpAddr;

use base64ct::{Base64, Encoding};
use hyper::header::{self, HeaderMap, HeaderValue};
use hyper::{Response, StatusCode};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

/// The page may run its own script and ask its own origin, and nothing else.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

/// What a request says of its sender.
pub struct Request {
    host: Option<String>,
    secret: Option<Zeroizing<Vec<u8>>>,
}

/// Returns the secret in an `Authorization` header: a bearer token, or the password that a browser asked for, with
/// any user name.
fn secret(authorization: &str) -> Option<Vec<u8>> {
    let (scheme, credentials) = authorization.split_once(' ')?;
    match scheme.to_ascii_lowercase().as_str() {
        "bearer" => Some(credentials.trim().into()),
        "basic" => {
            Base64::decode_vec(credentials.trim()).ok()?.splitn(2, |byte| *byte == b':').nth(1).map(Vec::from)
        }
        _ => None,
    }
}

impl Request {
    pub(crate) fn new(headers: &HeaderMap) -> Self {
        let only = |name| {
            let mut found = headers.get_all(name).iter();
            match (found.next(), found.next()) {
                (Some(value), None) => value.to_str().ok(),
                _ => None,
            }
        };
        Self {
            host: only(header::HOST).map(str::to_ascii_lowercase),
            secret: only(header::AUTHORIZATION).and_then(secret).map(Zeroizing::new),
        }
    }

    /// Returns the response that turns the request away, unless it may be answered.
    ///
    /// A foreign page can make a browser come here under the page's own name, but not under an address, and not with
    /// the token. So a name needs the token.
    pub(crate) fn refusal(&self, token: Option<&str>) -> Option<Response<String>> {
        let Some(host) = &self.host else {
            return Some(text(StatusCode::BAD_REQUEST, "one Host header is needed"));
        };
        let has_token =
            |token: &str| self.secret.as_ref().is_some_and(|secret| secret.ct_eq(token.as_bytes()).into());
        match token {
            Some(token) if has_token(token) => None,
            Some(_) => Some(text(
                StatusCode::UNAUTHORIZED,
                "give the console's token, as a bearer token or as the password",
            )),
            None if is_local_name_or_address(host) => None,
            None => Some(text(
                StatusCode::FORBIDDEN,
                "without `console_token`, use the console's IP address or localhost",
            )),
        }
    }
}

fn is_local_name_or_address(host: &str) -> bool {
    let name =
        host.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok()).map_or(host, |(name, _)| name);
    name == "localhost" || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
}

pub(crate) fn text(status: StatusCode, line: &str) -> Response<String> {
    let mut response = content("text/plain", format!("{line}\n"));
    *response.status_mut() = status;
    let demand = match status {
        StatusCode::UNAUTHORIZED => Some((header::WWW_AUTHENTICATE, "Basic realm=\"Modbus-S\"")),
        StatusCode::METHOD_NOT_ALLOWED => Some((header::ALLOW, "GET, HEAD")),
        _ => None,
    };
    if let Some((name, value)) = demand {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

pub(crate) fn content(kind: &str, body: impl Into<String>) -> Response<String> {
    let mut response = Response::new(body.into());
    let headers = [
        (header::CONTENT_TYPE, &*format!("{kind}; charset=utf-8")),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    for (name, value) in headers {
        if let Ok(value) = HeaderValue::from_str(value) {
            response.headers_mut().insert(name, value);
        }
    }
    response
}
