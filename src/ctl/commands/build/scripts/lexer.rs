//! Splits shell text into words and operators. It is lenient: the shell has the last word on syntax.

use std::collections::BTreeMap;

/// Stands in a word for a part that only a run could tell.
pub const UNKNOWN: char = '\0';

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Token {
    Word(Word),
    /// A line's end, `;`, `&`, `|` and their doubles.
    Separator,
    /// `;;`
    EndOfCase,
    Open,
    Close,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Word {
    /// Without its quotes.
    pub text: String,
    /// A part of it is the likely value of a variable.
    pub is_guessed: bool,
}

pub struct Lexer<'a> {
    rest: &'a str,
    /// The marks that end the here-documents of this line, and whether each is expanded.
    documents: Vec<(String, bool)>,
    /// The values that the text has assigned so far.
    pub variables: BTreeMap<String, String>,
    /// The text of each command substitution passed so far.
    pub substitutions: Vec<String>,
}

impl<'a> Lexer<'a> {
    pub fn new(text: &'a str, variables: BTreeMap<String, String>) -> Self {
        Self { rest: text, documents: Vec::new(), variables, substitutions: Vec::new() }
    }

    /// Passes over `prefix`, if it comes next.
    pub fn eat(&mut self, prefix: &str) -> bool {
        self.rest.strip_prefix(prefix).map(|rest| self.rest = rest).is_some()
    }

    fn take_char(&mut self) -> Option<char> {
        let mut chars = self.rest.chars();
        let next = chars.next();
        self.rest = chars.as_str();
        next
    }

    fn take_while(&mut self, belongs: impl Fn(char) -> bool) -> &'a str {
        let taken;
        (taken, self.rest) = self.rest.split_at(self.rest.find(|c| !belongs(c)).unwrap_or(self.rest.len()));
        taken
    }

    /// The text up to the `close` that matches an `open` just passed.
    pub fn take_enclosed(&mut self, open: char, close: char) -> &'a str {
        let start = self.rest;
        let (mut depth, mut cases, mut previous) = (1, 0_usize, ' ');
        loop {
            let passed = start.len() - self.rest.len();
            // A pattern of a `case` ends in a parenthesis that closes nothing.
            if previous.is_whitespace() || matches!(previous, ';' | '(') {
                cases += usize::from(self.rest.starts_with("case "));
                cases = cases.saturating_sub(self.rest.starts_with("esac").into());
            }
            let Some(c) = self.take_char() else { return start };
            match c {
                '\\' => drop(self.take_char()),
                '#' if open == '(' && previous.is_whitespace() => drop(self.take_while(|c| c != '\n')),
                '\'' if open == '(' => self.skip_quoted('\''),
                '"' if open == '(' => self.skip_quoted('"'),
                _ if cases > 0 && open == '(' => {}
                _ if c == close && depth == 1 => return start.split_at(passed).0,
                _ if c == close => depth -= 1,
                _ if c == open => depth += 1,
                _ => {}
            }
            previous = c;
        }
    }

    fn skip_quoted(&mut self, quote: char) {
        while let Some(c) = self.take_char().filter(|&c| c != quote) {
            if c == '\\' && quote == '"' {
                self.take_char();
            }
        }
    }

    fn skip_blanks(&mut self) {
        while self.eat(" ") || self.eat("\t") || self.eat("\\\n") {}
    }

    /// Passes over a redirection and its target, if one comes next.
    fn skip_redirection(&mut self) -> bool {
        let operator = self.rest.trim_start_matches(|c: char| c.is_ascii_digit());
        if !operator.starts_with(['<', '>']) && !self.rest.starts_with("&>") {
            return false;
        }
        self.rest = operator;
        let operator = self.take_while(|c| matches!(c, '<' | '>' | '&' | '|'));
        if self.eat("(") {
            let commands = self.take_enclosed('(', ')');
            self.substitutions.push(commands.into());
            return true;
        }
        self.eat("-");
        self.skip_blanks();
        let is_quoted = self.rest.starts_with(['\'', '"', '\\']);
        let target = self.word();
        self.documents.extend((operator == "<<").then_some((target.text, !is_quoted)));
        true
    }

    fn skip_documents(&mut self) {
        for (mark, is_expanded) in std::mem::take(&mut self.documents) {
            while !self.rest.is_empty() {
                let line = self.take_while(|c| c != '\n');
                self.eat("\n");
                if line.trim_start_matches('\t') == mark {
                    break;
                }
                if is_expanded {
                    self.expand(line);
                }
            }
        }
    }

    /// As if `text` stood in double quotes.
    fn expand(&mut self, text: &'a str) -> String {
        let (after, mut word) = (std::mem::replace(&mut self.rest, text), Word::default());
        while let Some(c) = self.take_char() {
            self.add_expanding(c, &mut word);
        }
        self.rest = after;
        word.text
    }

    fn word(&mut self) -> Word {
        let (mut word, mut is_quoted) = (Word::default(), false);
        while is_quoted || !self.rest.starts_with([' ', '\t', '\n', ';', '&', '|', '(', ')', '<', '>']) {
            match self.take_char() {
                None => break,
                Some('"') => is_quoted = !is_quoted,
                Some('\'') if !is_quoted => {
                    word.text += self.take_while(|c| c != '\'');
                    self.take_char();
                }
                Some(c) => self.add_expanding(c, &mut word),
            }
        }
        word
    }

    /// Adds `c`, or what the escape or expansion that it starts stands for.
    fn add_expanding(&mut self, c: char, word: &mut Word) {
        let commands = match c {
            '\\' => return word.text.extend(self.take_char().filter(|&c| c != '\n')),
            '`' => {
                let commands = self.take_enclosed('`', '`');
                commands.replace("\\`", "`")
            }
            '$' if self.eat("((") => {
                self.take_enclosed('(', ')');
                self.eat(")");
                String::new()
            }
            '$' if self.eat("(") => self.take_enclosed('(', ')').into(),
            '$' => return self.add_variable(word),
            _ => return word.text.push(c),
        };
        self.substitutions.push(commands);
        word.text.push(UNKNOWN);
    }

    fn add_variable(&mut self, word: &mut Word) {
        let is_in_name = |c: char| c.is_ascii_alphanumeric() || c == '_';
        let text = if self.eat("{") { self.take_enclosed('{', '}') } else { self.take_while(is_in_name) };
        let (name, operation) = text.split_at(text.find(|c| !is_in_name(c)).unwrap_or(text.len()));
        let assigned = self.variables.get(name).cloned();
        // An operand that holds braces again is left unread, which bounds the depth.
        let mut operand = |text: &'a str| (!text.contains("${")).then(|| self.expand(text));
        let value = match operation.trim_start_matches(':').strip_prefix(['-', '=']) {
            Some(default) => assigned.or(operand(default.trim_matches('"'))),
            None if operation.is_empty() => assigned,
            None => operand(operation).and(None),
        };
        word.is_guessed = true;
        word.text += &value.unwrap_or_else(|| UNKNOWN.into());
    }
}

impl Iterator for Lexer<'_> {
    type Item = Token;

    fn next(&mut self) -> Option<Token> {
        loop {
            self.skip_blanks();
            if self.eat("#") {
                self.take_while(|c| c != '\n');
            } else if !self.skip_redirection() {
                break;
            }
        }
        Some(if self.eat(";;&") || self.eat(";;") || self.eat(";&") {
            Token::EndOfCase
        } else if self.eat("\n") {
            self.skip_documents();
            Token::Separator
        } else if self.eat(";") || self.eat("&") || self.eat("|") {
            Token::Separator
        } else if self.eat("(") {
            Token::Open
        } else if self.eat(")") {
            Token::Close
        } else if self.rest.is_empty() {
            return None;
        } else {
            Token::Word(self.word())
        })
    }
}
