//! The names that obviously belong to a key, a size, a time, or a part of an HTTP request.

/// Lists of names, in lower case and without punctuation, with spaces between.
pub struct Names {
    /// What may come before a name without changing its meaning. `request.host` is a host, but
    /// `client_host` is something else, and so is `request_size` beside `response_size`.
    prefixes: &'static str,
    /// A name in an earlier group wins over one in a later.
    groups: &'static [&'static str],
}

/// The objects in which loggers and collectors nest any field.
const WRAPPERS: &str = "http log message msg jsonpayload attributes fields properties data event";
const REQUEST: &str = "request req clientrequest cs headers url uri";
const RESPONSE: &str = "response resp res httprequest edge downstream sc";

pub const KEY: Names = Names {
    prefixes: "request req cache",
    groups: &["key anonymizedkey", "objid objectid object objectkey objectname lbn"],
};

pub const URL: Names = Names {
    prefixes: REQUEST,
    groups: &["requesturi originalurl urloriginal urlfull", "url uri httptarget", "path uristem"],
};

pub const HOST: Names = Names {
    prefixes: REQUEST,
    groups: &[
        "xhostheader hostheader httphost requesthost originalhost authority vhost",
        "host",
        "domain servername serveraddress",
    ],
};

pub const QUERY: Names =
    Names { prefixes: REQUEST, groups: &["query querystring querystr args qs"] };

pub const OPERATION: Names = Names {
    prefixes: REQUEST,
    groups: &["method verb", "op optype operation command cmd rw iswrite isread"],
};

pub const STATUS: Names =
    Names { prefixes: RESPONSE, groups: &["status statuscode", "code response"] };

pub const SIZE: Names = Names {
    prefixes: RESPONSE,
    groups: &[
        "objsize objectsize",
        "size weight sizebytes sizeinbytes",
        "valuesize bodybytessent bodybytes bodysize bodylen contentsize",
        "bytes bytessent sentbytes cost length len contentlength",
    ],
};

/// How many requests a line stands for.
pub const COUNT: Names = Names { prefixes: "", groups: &["opcount repeat repeats"] };

pub const TIME: Names = Names {
    prefixes: "edge start op",
    groups: &[
        "timestamp time ts timestampms timems tsms timestampus timeus tsus timestampns timens tsns",
        "datetime date clocktime realtime timelocal timeiso8601 t",
    ],
};

/// What may give equal keys different meanings.
pub const SCOPE: Names = Names {
    prefixes: "request cache",
    groups: &["bucket bucketname tenant tenantid namespace keyspace db database table collection \
               cachename host site"],
};

impl Names {
    /// The places in `names` of those in the best group that has any.
    pub fn find(&self, names: &[String]) -> Vec<usize> {
        let names: Vec<_> = names.iter().map(|name| normalise(name)).collect();
        (self.groups.iter())
            .map(|group| (0..names.len()).filter(|&at| self.is_in(&names[at], group)).collect())
            .find(|found: &Vec<usize>| !found.is_empty())
            .unwrap_or_default()
    }

    pub fn fits(&self, name: &str) -> bool {
        self.groups.iter().any(|group| self.is_in(&normalise(name), group))
    }

    fn is_in(&self, name: &str, group: &str) -> bool {
        const MAX_NAME_BYTES: usize = 64;
        let mut rests = (self.prefixes.split_whitespace().chain(WRAPPERS.split(' ')))
            .filter_map(|prefix| name.strip_prefix(prefix));
        group.split(' ').any(|known| known == name)
            || (name.len() <= MAX_NAME_BYTES && rests.any(|rest| self.is_in(rest, group)))
    }
}

pub fn has_key(names: &[String]) -> bool {
    !KEY.find(names).is_empty() || !URL.find(names).is_empty()
}

/// `id` may number a user or a connection, so it is the key only if all other fields are explained.
pub fn lone_id(names: &[String]) -> Option<usize> {
    let explained: usize = [SIZE, TIME, OPERATION].iter().map(|role| role.find(names).len()).sum();
    names.iter().position(|name| normalise(name) == "id").filter(|_| explained + 1 == names.len())
}

/// How many of a key, a size and a time are among `names`.
pub fn roles_in(names: &[String]) -> usize {
    let others = [SIZE, TIME].iter().filter(|role| !role.find(names).is_empty()).count();
    others + usize::from(has_key(names) || lone_id(names).is_some())
}

pub fn normalise(name: &str) -> String {
    name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}
