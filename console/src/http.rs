//! As much HTTP as the console needs: one request on each connection, and who may make it.

use std::net::IpAddr;

use base64ct::{Base64, Encoding};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

/// The page may run its own script and ask its own origin, and nothing else.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

pub struct Request {
    pub(crate) method: String,
    pub(crate) path: String,
    host: Option<String>,
    secret: Option<Zeroizing<Vec<u8>>>,
}

pub(crate) struct Response {
    pub(crate) status: &'static str,
    pub(crate) content_type: &'static str,
    pub(crate) body: String,
}

/// `Ok(None)` means that more bytes are needed.
pub fn parse_request(bytes: &[u8]) -> Result<Option<Request>, httparse::Error> {
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut request = httparse::Request::new(&mut headers);
    if request.parse(bytes)?.is_partial() {
        return Ok(None);
    }
    let header = |name: &str| {
        let mut found = request.headers.iter().filter(|header| header.name.eq_ignore_ascii_case(name));
        found.next().filter(|_| found.next().is_none()).and_then(|header| str::from_utf8(header.value).ok())
    };
    Ok(Some(Request {
        method: request.method.unwrap_or_default().to_owned(),
        path: request.path.and_then(|target| target.split('?').next()).unwrap_or_default().to_owned(),
        host: header("host").map(str::to_ascii_lowercase),
        secret: header("authorization").and_then(secret).map(Zeroizing::new),
    }))
}

/// A bearer token, or the password that a browser asked for, with any user name.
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
    /// A foreign page can make a browser come here under the page's own name, but not under an
    /// address, and not with the token. So a name needs the token.
    pub(crate) fn refusal(&self, token: Option<&str>) -> Option<Response> {
        let Some(host) = &self.host else {
            return Some(Response::text("400 Bad Request", "one Host header is needed"));
        };
        match token {
            Some(token)
                if self.secret.as_ref().is_some_and(|secret| secret.ct_eq(token.as_bytes()).into()) =>
            {
                None
            }
            Some(_) => Some(Response::text(
                "401 Unauthorized",
                "give the console's token, as a bearer token or as the password",
            )),
            None if is_local_name_or_address(host) => None,
            None => Some(Response::text(
                "403 Forbidden",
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

impl Response {
    pub(crate) fn text(status: &'static str, line: &str) -> Self {
        Self { status, content_type: "text/plain", body: format!("{line}\n") }
    }

    pub(crate) fn ok(content_type: &'static str, body: impl Into<String>) -> Self {
        Self { status: "200 OK", content_type, body: body.into() }
    }

    pub(crate) fn encode(&self, with_body: bool) -> String {
        let Self { status, content_type, body } = self;
        let demand = match status.get(..3) {
            Some("401") => "WWW-Authenticate: Basic realm=\"Modbus-S\"\r\n",
            Some("405") => "Allow: GET, HEAD\r\n",
            _ => "",
        };
        format!(
            "HTTP/1.1 {status}\r\nContent-Type: {content_type}; charset=utf-8\r\nContent-Length: {}\r\n{demand}\
             Content-Security-Policy: {POLICY}\r\nX-Content-Type-Options: nosniff\r\nCache-Control: no-store\r\n\
             Connection: close\r\n\r\n{}",
            body.len(),
            if with_body { body } else { "" },
        )
    }
}
