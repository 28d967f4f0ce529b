//! Logs with an HTTP request line in each line, or in one field of each record.
//!
//! A record has the log's own fields, which for plain text are its words, and then the `PARTS`.

use super::names;
use super::options::ReadOptions;
use super::preview::Preview;
use super::record::{Kind, Record, RequestFields, Splitter};
use super::request_line::RequestLine;
use super::words::{bare, quoted, words};

const PARTS: [&str; 9] =
    ["url", "path", "method", "status", "bytes", "time", "host", "other_host", "after_url"];

pub struct RequestLog {
    /// The format around the request line, and the field that holds it. Plain text has none.
    outer: Option<(Box<dyn Splitter>, usize)>,
    own_names: Vec<String>,
    are_words_wanted: bool,
    wanted_parts: [bool; PARTS.len()],
}

impl RequestLog {
    pub fn of_text(sample: &[(u64, String)]) -> Self {
        let requests = sample.iter().filter(|(_, line)| RequestLine::find(line).is_some());
        let width = requests.map(|(_, line)| words(line).count()).max().unwrap_or(0);
        Self::new(None, vec![String::new(); width])
    }

    /// Wraps `splitter` if one of its fields holds the request that the log is about.
    pub fn around(
        mut splitter: Box<dyn Splitter>,
        sample: &[(u64, String)],
        options: &ReadOptions,
    ) -> Box<dyn Splitter> {
        let preview = Preview::new(&mut *splitter, sample);
        // Without its protocol, a request may be a summary that lacks the query of a URL field.
        let needs_protocol = names::has_key(&preview.names);
        let is_request = |field: &str| {
            RequestLine::find(field).is_some_and(|request| {
                request.has_protocol || (request.is_clear() && !needs_protocol)
            })
        };
        let source = (0..preview.field_count()).find(|&at| {
            let is_named = options.key.contains(&preview.flag_value(at));
            preview.is_often(at, is_request) || (is_named && preview.column(at).any(is_request))
        });
        let Some(source) = source else { return splitter };
        let own_names = (0..preview.field_count()).map(|at| preview.name(at).to_owned()).collect();
        Box::new(Self::new(Some((splitter, source)), own_names))
    }

    fn new(outer: Option<(Box<dyn Splitter>, usize)>, own_names: Vec<String>) -> Self {
        Self { outer, own_names, are_words_wanted: true, wanted_parts: [true; PARTS.len()] }
    }

    fn push_parts(&self, text: &str, record: &mut Record) -> Result<Kind, String> {
        // A server logs whatever it was sent, such as "-" or a TLS handshake, and its own messages.
        let Some(request) = RequestLine::find(text) else { return Ok(Kind::Keyless) };
        if request
            .before
            .strip_suffix('"')
            .is_some_and(|outside| quoted(&text[outside.len()..]).is_none())
        {
            return Err("the request is cut short".into());
        }
        let response = request.response();
        record.resize(self.own_names.len());
        for (name, is_wanted) in PARTS.into_iter().zip(self.wanted_parts) {
            record.push(match name {
                _ if !is_wanted => "",
                "url" => request.url,
                "path" => request.url.split_once('?').map_or(request.url, |(path, _)| path),
                "method" => request.method,
                "status" => response.status,
                "bytes" => response.bytes,
                "time" => request.time(),
                "host" => request.hosts().requested,
                "other_host" => request.hosts().other,
                "after_url" => request.detached_query(),
                _ => unreachable!("every part is listed"),
            });
        }
        Ok(Kind::Row)
    }
}

impl Splitter for RequestLog {
    fn names(&self) -> Vec<String> {
        self.own_names.iter().cloned().chain(PARTS.map(str::to_owned)).collect()
    }

    fn split(&mut self, line: &str, record: &mut Record) -> Result<Kind, String> {
        let Some((outer, source)) = &mut self.outer else {
            record.clear();
            if self.are_words_wanted {
                words(line).for_each(|word| record.push(bare(word)));
            }
            return self.push_parts(line, record);
        };
        match outer.split(line, record)? {
            Kind::Row => {
                let text = record.get(*source).to_owned();
                self.push_parts(&text, record)
            }
            kind => Ok(kind),
        }
    }

    fn request_fields(&self) -> Option<RequestFields> {
        let source = self.outer.as_ref().map(|&(_, source)| source);
        Some(RequestFields { source, url: self.own_names.len() })
    }

    fn keep_only(&mut self, fields: &[usize]) {
        let width = self.own_names.len();
        self.are_words_wanted = fields.iter().any(|&at| at < width);
        self.wanted_parts = std::array::from_fn(|part| fields.contains(&(width + part)));
        if let Some((outer, source)) = &mut self.outer {
            outer.keep_only(&[fields, &[*source]].concat());
        }
    }
}
