//! Saying why a server cannot be used, without quoting a password or a key.

use redis::{ConnectionInfo, ErrorKind, RedisError};

/// Why a server cannot be used.
pub(super) struct Failure {
    pub(super) kind: FailureKind,
    /// It names the server, and holds no password and no key.
    pub(super) message: String,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum FailureKind {
    /// The server is a replica, so what is published there reaches only its own subscribers.
    Replica,
    TimedOut,
    /// The server does not accept our credentials.
    Unauthorized,
    Other,
}

impl Failure {
    pub(super) fn new(kind: FailureKind, server: &ConnectionInfo, why: &str) -> Self {
        let why = without_password(why.to_owned(), server);
        Self { kind, message: format!("Redis at {}: {why}", server.addr()) }
    }

    /// For the error of any command that carries no key.
    pub(super) fn of(error: &RedisError, server: &ConnectionInfo) -> Self {
        if error.is_timeout() {
            Self::new(FailureKind::TimedOut, server, "no answer in time")
        } else if error.kind() == ErrorKind::Parse {
            // The parser quotes what it could not read, which may be a part of a message.
            Self::new(FailureKind::Other, server, "its reply is not in Redis's protocol")
        } else if error.kind() == ErrorKind::AuthenticationFailed
            || matches!(error.code(), Some("NOAUTH" | "WRONGPASS"))
        {
            Self::new(FailureKind::Unauthorized, server, &error.to_string())
        } else {
            Self::new(FailureKind::Other, server, &error.to_string())
        }
    }

    /// A server or a proxy may quote the arguments of a command that it refuses, in any form. So none of its words
    /// are passed on, and a refusal is described by its code.
    pub(super) fn of_refusal(to: &str, error: &RedisError, server: &ConnectionInfo) -> Self {
        let Some(code) = error.code() else { return Self::of(error, server) };
        let is_unknown = error.detail().is_some_and(|text| text.starts_with("unknown command"));
        let why = match code {
            "ERR" if is_unknown => "ERR, unknown command",
            "NOPERM" => {
                "NOPERM, the user has no permission for the command, or for its channel or keys"
            }
            "NOAUTH" => "NOAUTH, authentication is required",
            "BUSY" => "BUSY, it is running a script",
            "ERR" | "ASK" | "CLUSTERDOWN" | "DENIED" | "LOADING" | "MASTERDOWN" | "MISCONF"
            | "MOVED" | "NOREPLICAS" | "OOM" | "READONLY" | "TRYAGAIN" => code,
            _ => "an error that is not one of Redis's own",
        };
        Self::new(FailureKind::Other, server, &format!("it refuses to {to}: {why}"))
    }
}

fn without_password(mut text: String, server: &ConnectionInfo) -> String {
    let Some(password) = server.redis_settings().password() else { return text };
    // A server that does not know a command quotes the start of its arguments.
    text.truncate(text.find(", with args").unwrap_or(text.len()));
    text.replace(password, "***")
}

#[cfg(test)]
mod tests {
    use redis::{IntoConnectionInfo, Value};

    use super::*;

    #[test]
    fn no_form_of_refusal_quotes_what_was_published() {
        let server = "redis://127.0.0.1".into_connection_info().unwrap();
        for (reply, expected) in [
            ("-ERR cannot route 'SESSION'\r\n", "ERR"),
            ("-NOPERM not for SESSION\r\n", "permission"),
            ("-SESSION is not allowed\r\n", "not one of Redis's own"),
            ("SESSION\r\n", "protocol"),
        ] {
            let parsed = redis::parse_redis_value(reply.as_bytes());
            let error = parsed.and_then(Value::extract_error).unwrap_err();
            let message = Failure::of_refusal("publish", &error, &server).message;
            assert!(message.contains(expected) && !message.contains("SESSION"), "{message}");
        }
    }
}
