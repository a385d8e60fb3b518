//! The syntax of LVM's text metadata: `name { ... }`, `name = value` and `name = [value, ...]`.

use crate::error::{Error, Result};

/// lvm nests five deep.
const MAX_DEPTH: usize = 16;
/// A linear volume takes about 50.
const MAX_TOKENS: usize = 250_000;

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Section<'a> {
    pub name: &'a str,
    pub sections: Vec<Section<'a>>,
    /// A single value is a list of one. Escapes stay as written, since no name has any.
    settings: Vec<(&'a str, Vec<&'a str>)>,
}

impl<'a> Section<'a> {
    pub fn parse(text: &'a str) -> Result<Self> {
        Parser { rest: text, length: text.len(), tokens: 0 }.section("the metadata", 0)
    }

    /// The sections inside the one called `name`; none where that is absent.
    pub fn sections_of(&self, name: &str) -> &[Self] {
        self.sections.iter().find(|section| section.name == name).map_or(&[], |section| &section.sections)
    }

    /// Empty where the setting is absent.
    pub fn list(&self, key: &str) -> &[&'a str] {
        self.settings.iter().find(|(name, _)| *name == key).map_or(&[], |(_, values)| values)
    }

    pub fn text(&self, key: &str) -> Result<&'a str> {
        match self.list(key) {
            [value] => Ok(value),
            _ => Err(self.lacks(key)),
        }
    }

    pub fn number(&self, key: &str) -> Result<u64> {
        self.text(key)?.parse().map_err(|_| self.lacks(key))
    }

    pub fn lacks(&self, key: &str) -> Error {
        error!(Invalid, "{} has no valid `{key}`", self.name)
    }
}

enum Token<'a> {
    /// A name, a number, or a string without its quotes.
    Word(&'a str),
    Mark(u8),
    End,
}

struct Parser<'a> {
    rest: &'a str,
    length: usize,
    tokens: usize,
}

impl<'a> Parser<'a> {
    fn section(&mut self, name: &'a str, depth: usize) -> Result<Section<'a>> {
        if depth > MAX_DEPTH {
            return Err(error!(Invalid, "the metadata nests deeper than the limit of {MAX_DEPTH}"));
        }
        let mut section = Section { name, ..Section::default() };
        loop {
            let key = match (self.token()?, depth) {
                (Token::End, 0) | (Token::Mark(b'}'), 1..) => return Ok(section),
                (Token::Word(key), _) => key,
                _ => return Err(self.fault()),
            };
            match self.token()? {
                Token::Mark(b'{') => section.sections.push(self.section(key, depth + 1)?),
                Token::Mark(b'=') => section.settings.push((key, self.values()?)),
                _ => return Err(self.fault()),
            }
        }
    }

    fn values(&mut self) -> Result<Vec<&'a str>> {
        match self.token()? {
            Token::Word(value) => return Ok(vec![value]),
            Token::Mark(b'[') => {}
            _ => return Err(self.fault()),
        }
        let mut values = Vec::new();
        loop {
            match self.token()? {
                Token::Word(value) => values.push(value),
                Token::Mark(b',') => {}
                Token::Mark(b']') => return Ok(values),
                _ => return Err(self.fault()),
            }
        }
    }

    fn token(&mut self) -> Result<Token<'a>> {
        const MARKS: &[u8] = b"{}[]=,";
        self.tokens += 1;
        if self.tokens > MAX_TOKENS {
            return Err(error!(Invalid, "the metadata has more tokens than the limit of {MAX_TOKENS}"));
        }
        loop {
            self.take_while(&mut |byte| byte.is_ascii_whitespace());
            match self.rest.bytes().next() {
                None | Some(0) => return Ok(Token::End),
                Some(b'#') => self.take_while(&mut |byte| byte != b'\n'),
                Some(b'"') => return self.string().map(Token::Word),
                Some(mark) if MARKS.contains(&mark) => {
                    self.take(1);
                    return Ok(Token::Mark(mark));
                }
                Some(_) => {
                    let ends = |byte: u8| {
                        byte.is_ascii_whitespace() || MARKS.contains(&byte) || b"#\0".contains(&byte)
                    };
                    return Ok(Token::Word(self.take_while(&mut |byte| !ends(byte))));
                }
            };
        }
    }

    fn string(&mut self) -> Result<&'a str> {
        self.take(1);
        let mut is_escaped = false;
        let string = self.take_while(&mut |byte| {
            let is_inside = is_escaped || byte != b'"';
            is_escaped = !is_escaped && byte == b'\\';
            is_inside
        });
        if self.take(1).is_empty() { Err(self.fault()) } else { Ok(string) }
    }

    /// `is_part` must stop at an ASCII byte.
    fn take_while(&mut self, is_part: &mut dyn FnMut(u8) -> bool) -> &'a str {
        self.take(self.rest.bytes().take_while(|&byte| is_part(byte)).count())
    }

    fn take(&mut self, length: usize) -> &'a str {
        let taken;
        (taken, self.rest) = self.rest.split_at_checked(length).unwrap_or_default();
        taken
    }

    fn fault(&self) -> Error {
        error!(Invalid, "the metadata has a syntax error at byte {}", self.length - self.rest.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_sections_lists_strings_and_comments() {
        let top = Section::parse("a{b{n=12# {\nl=[\"x\",\n3]}}\ns = \"é#\\\"\\\\\"\n\0junk").unwrap();
        let [inner] = top.sections_of("a") else { panic!("{top:?}") };
        assert_eq!((inner.number("n").unwrap(), inner.list("l")), (12, &["x", "3"][..]));
        assert_eq!(top.text("s").unwrap(), r#"é#\"\\"#);
        assert_eq!(inner.number("l").unwrap_err().cause(), "b has no valid `l`");
    }

    #[test]
    fn refuses_bad_syntax_and_what_is_past_a_limit() {
        for (text, cause) in [
            ("a {", "has a syntax error at byte 3"),
            ("}", "has a syntax error at byte 1"),
            ("a = \"b", "has a syntax error at byte 6"),
            ("a = [1", "has a syntax error at byte 6"),
            (&"a{".repeat(100_000), "nests deeper than the limit of 16"),
            (&"a=1 ".repeat(100_000), "has more tokens than the limit of 250000"),
        ] {
            assert_eq!(Section::parse(text).unwrap_err().cause(), format!("the metadata {cause}"));
        }
    }
}
