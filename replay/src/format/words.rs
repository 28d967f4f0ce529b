//! Text as servers log it: words, some of them in brackets or in quotes with backslash escapes.

/// The text in the quotes that open `text`, with its backslash escapes as they are, and the rest.
pub fn quoted(text: &str) -> Option<(&str, &str)> {
    let text = text.trim_start().strip_prefix('"')?;
    let mut at = 0;
    loop {
        at += memchr::memchr2(b'"', b'\\', text.as_bytes().get(at..)?)?;
        if text.as_bytes()[at] == b'"' {
            return Some((&text[..at], &text[at + 1..]));
        }
        at += 2;
    }
}

/// The words of `text`. What stands in quotes, brackets or braces is one word, and keeps them.
pub fn words(mut text: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        text = text.trim_start();
        let enclosed = match text.bytes().next()? {
            b'"' => quoted(text).map(|(inner, _)| inner.len() + 2),
            b'[' => text.find(']').map(|at| at + 1),
            b'{' => text.find('}').map(|at| at + 1),
            _ => None,
        };
        let start = enclosed.unwrap_or(0);
        let end = text[start..].find(char::is_whitespace).map_or(text.len(), |at| start + at);
        let (word, rest) = text.split_at(end);
        text = rest;
        Some(word)
    })
}

/// `word` without the quotes, brackets and punctuation around it.
pub fn bare(word: &str) -> &str {
    word.trim_matches(['"', '[', ']', '{', '}', '(', ')', ',', ';'])
}
