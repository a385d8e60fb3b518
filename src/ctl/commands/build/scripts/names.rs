//! What a script names: the commands that it runs, the files that it sources and the paths in it.

use std::collections::{BTreeMap, BTreeSet};

use super::lexer::{Lexer, Token, UNKNOWN, Word};

/// A command may follow each of these.
const KEYWORDS: &str = "! { } if then elif else fi while until do done esac time";
const POSIX_BUILTINS: &str = ". : [ alias bg break builtin cd chdir command continue echo eval exec exit export \
    false fc fg getopts hash jobs kill local printf pwd read readonly return set shift source test times trap \
    true type ulimit umask unalias unset wait";
const BASH_BUILTINS: &str = "bind caller compgen complete coproc declare dirs disown enable help history let \
    logout mapfile popd pushd readarray shopt suspend typeset";
/// These run, or look for, a program among their arguments.
const WRAPPERS: &str = "chroot command env exec find flock hash ionice nice nohup setsid stdbuf sudo taskset \
    timeout type watch which xargs";
/// Of those, the ones that cannot go without it, and take it as their first plain argument.
const PLAIN_WRAPPERS: &str = "command env exec nice nohup setsid sudo timeout xargs";
const SHELLS: &str = "ash bash busybox dash ksh mksh sh zsh";
/// Ample for real scripts. Text that is nested deeper goes unread.
const MAX_DEPTH: usize = 32;

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Names {
    /// Plain command words, of which the shell's own and the functions are yet to be taken out.
    commands: BTreeSet<String>,
    functions: BTreeSet<String>,
    /// Words that count only if a program has that name.
    pub mentions: BTreeSet<String>,
    pub sourced: BTreeSet<String>,
    /// What the script puts on its `PATH`.
    pub directories: Vec<String>,
    variables: BTreeMap<String, String>,
}

fn is_among(list: &str, word: &str) -> bool {
    list.split(' ').any(|listed| listed == word)
}

pub fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

pub fn is_shell(program: &str) -> bool {
    is_among(SHELLS, file_name(program))
}

impl Names {
    /// The command words that must be programs, where `shell` runs the script.
    pub fn programs(&self, shell: &str) -> impl Iterator<Item = &String> {
        let is_plain_posix = matches!(file_name(shell), "sh" | "dash");
        self.commands.iter().filter(move |word| {
            let is_built_in =
                is_among(POSIX_BUILTINS, word) || (!is_plain_posix && is_among(BASH_BUILTINS, word));
            !is_built_in && !self.functions.contains(*word)
        })
    }

    /// For a language that we cannot read.
    pub fn add_paths(&mut self, text: &str) {
        let words = text.split(|c: char| !c.is_alphanumeric() && !"/._+-".contains(c));
        self.mentions.extend(words.filter(|word| word.starts_with('/')).map(String::from));
    }

    pub fn add_shell_text(&mut self, text: &str) {
        let mut pending = vec![(text.to_owned(), 0)];
        while let Some((text, depth)) = pending.pop() {
            let mut lexer = Lexer::new(&text, std::mem::take(&mut self.variables));
            self.read(&mut lexer);
            self.variables = lexer.variables;
            let nested = lexer.substitutions.into_iter().filter(|_| depth < MAX_DEPTH);
            pending.extend(nested.map(|text| (text, depth + 1)));
        }
    }

    fn read(&mut self, lexer: &mut Lexer) {
        let mut command: Vec<Word> = Vec::new();
        while let Some(token) = lexer.next() {
            match (token, command.as_slice()) {
                (Token::Word(word), []) => command.extend(self.start_command(word, lexer)),
                (Token::Word(word), _) => command.push(word),
                (Token::Open, []) if lexer.eat("(") => drop(lexer.take_enclosed('(', ')')),
                (Token::Open, [function]) => {
                    self.functions.insert(function.text.clone());
                    command.clear();
                }
                // The values of an array, as in `local list=(a b)`.
                (Token::Open, [_, ..]) => drop(lexer.take_enclosed('(', ')')),
                (ending, _) => {
                    self.add_command(&std::mem::take(&mut command), lexer);
                    if ending == Token::EndOfCase {
                        skip_patterns(lexer);
                    }
                }
            }
        }
        self.add_command(&command, lexer);
    }

    /// Gives `word` back if it is the name of a command, and otherwise deals with what it starts.
    fn start_command(&mut self, word: Word, lexer: &mut Lexer) -> Option<Word> {
        let is = |token: &Token, text: &str| matches!(token, Token::Word(word) if word.text == text);
        match word.text.as_str() {
            "case" => {
                lexer.find(|token| is(token, "in"));
                skip_patterns(lexer);
            }
            "for" | "select" => {
                for token in lexer.take_while(|token| !is(token, "do")) {
                    if let Token::Word(value) = token {
                        self.add_path(&value.text);
                    }
                }
            }
            "[[" => drop(lexer.find(|token| is(token, "]]"))),
            "function" => {
                if let Some(Token::Word(name)) = lexer.next() {
                    self.functions.insert(name.text);
                }
            }
            keyword if is_among(KEYWORDS, keyword) => {}
            text if self.assign(text, lexer) => {
                if lexer.eat("(") {
                    lexer.take_enclosed('(', ')');
                }
            }
            _ => return Some(word),
        }
        None
    }

    /// False where `text` is no assignment.
    fn assign(&mut self, text: &str, lexer: &mut Lexer) -> bool {
        let is_name = |name: &str| {
            let name = name.split(['[', '+']).next().unwrap_or(name);
            !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
        };
        let Some((name, value)) = text.split_once('=').filter(|(name, _)| is_name(name)) else {
            return false;
        };
        if name == "PATH" {
            self.directories.extend(value.split(':').filter(|part| is_path(part)).map(String::from));
        }
        self.add_path(value);
        // No path is longer, and `a=$a$a` would double it on every line.
        let value = if value.len() < 4096 { value.into() } else { UNKNOWN.into() };
        lexer.variables.insert(name.into(), value);
        true
    }

    fn add_path(&mut self, word: &str) {
        self.mentions.extend(is_path(word).then(|| word.into()));
    }

    fn add_command(&mut self, mut words: &[Word], lexer: &mut Lexer) {
        words.iter().for_each(|word| self.add_path(&word.text));
        let mut is_certain = true;
        while let [first, arguments @ ..] = words {
            // A variable may hold options too.
            let name = first.text.split(' ').next().unwrap_or_default();
            if name.is_empty() || name.contains(UNKNOWN) {
                return;
            }
            match is_certain && !first.is_guessed {
                true => self.commands.insert(name.into()),
                false => self.mentions.insert(name.into()),
            };
            let name = file_name(name);
            self.add_arguments(name, arguments, lexer);

            let is_operand = |word: &Word| {
                !word.text.starts_with(|c: char| c == '-' || c.is_ascii_digit()) && !word.text.contains('=')
            };
            let Some(next) = arguments.iter().position(is_operand).filter(|_| is_among(WRAPPERS, name))
            else {
                return;
            };
            let options;
            (options, words) = arguments.split_at(next);
            // What follows an option may be its value.
            is_certain &=
                is_among(PLAIN_WRAPPERS, name) && !options.iter().any(|it| it.text.starts_with('-'));
            self.mentions.extend(words.iter().filter(|_| !is_certain).map(|word| word.text.clone()));
        }
    }

    /// For the commands whose arguments are shell text, or its files.
    fn add_arguments(&mut self, command: &str, arguments: &[Word], lexer: &mut Lexer) {
        let mut texts = arguments.iter().map(|word| word.text.clone());
        match command {
            "." | "source" => self.sourced.extend(texts.next().filter(|file| is_path(file))),
            "eval" => lexer.substitutions.push(Vec::from_iter(texts).join(" ")),
            "trap" if arguments.len() > 1 => lexer.substitutions.extend(texts.next().filter(|it| it != "-")),
            "export" | "local" | "readonly" | "declare" => texts.for_each(|text| {
                self.assign(&text, lexer);
            }),
            _ if is_shell(command) => {
                let is_command_option = |text: &String| text.starts_with('-') && text.ends_with('c');
                lexer.substitutions.extend(texts.skip_while(|text| !is_command_option(text)).nth(1));
            }
            _ => {}
        }
    }
}

fn is_path(word: &str) -> bool {
    word.starts_with('/') && !word.contains(UNKNOWN)
}

fn skip_patterns(lexer: &mut Lexer) {
    lexer.find(|token| *token == Token::Close || matches!(token, Token::Word(word) if word.text == "esac"));
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(script: &str) -> Names {
        let mut names = Names::default();
        names.add_shell_text(script);
        names
    }

    fn joined<'a>(words: impl IntoIterator<Item = &'a String>) -> String {
        Vec::from_iter(words.into_iter().map(String::as_str)).join(" ")
    }

    #[test]
    fn a_command_is_found_wherever_the_shell_would_run_it() {
        for script in [
            "ID=$(a \"$SOURCE\")\necho \"$ID\" | b --in /dev/stdin | c",
            "if ! a; then b 2>&1 >x; elif X=1 c <y no; then :; fi # no",
            "echo `a \\`b\\`` \"no $(c \"no)\" 'no)')\" '$(no)' $((no + (1)))",
            "case $1 in\n no|(no) a ;;\n *) x=$(case y in no) b;; esac); c\nesac",
            "for no in no $(a); do b; done; while read -r no; do c; done <x",
            "cat() { a; }\nfunction f { b; }\ncat <<-EOF; f\n\tno $(c)\n\tEOF\ncat <<'EOF'\n$(no)\nEOF",
            "(a) && { b; } || c &>x no &",
            "trap 'a no' EXIT; eval \"b $no\"; exec c \\\n no",
            "x=(no no); [[ no < no && $(a) ]] && ((no++)); read x < <(b); : ${x:-$(c)} ${#no} $#",
            "'a'; \"b\" no#no; \\c",
        ] {
            assert_eq!(joined(read(script).programs("/bin/sh")), "a b c", "{script}");
        }
    }

    #[test]
    fn a_wrappers_command_counts_and_a_guess_is_only_mentioned() {
        let names = read("env X=1 timeout 5 a no; sh -ec 'b no'; xargs -I x c; command -v d");
        assert_eq!(joined(names.programs("sh")), "a b env sh timeout xargs");
        assert_eq!(joined(&names.mentions), "c d x");

        let names = read("export PATH=/opt/bin:$PATH T='e -q' D=/lib; $T; ${U:-f} /g; \"$D/h\"; $1; . $D/i");
        assert_eq!(joined(names.programs("sh")), "");
        assert_eq!(joined(&names.mentions), "/g /lib /lib/h /lib/i e f");
        assert_eq!([joined(&names.sourced), joined(&names.directories)], ["/lib/i", "/opt/bin"]);
    }

    #[test]
    fn what_is_built_in_depends_on_the_shell() {
        let names = read("declare x; printf y");
        assert_eq!([joined(names.programs("/bin/bash")), joined(names.programs("/bin/sh"))], ["", "declare"]);
    }

    #[test]
    fn any_text_is_read_to_its_end() {
        let pieces =
            ["$(", ")", "(", "`", "\"", "'", "\\", "${", "}", "<<", "\n", " ", "case ", "é", "a=", "$a"];
        crate::testing::property::check(3000, |random| {
            let names = read(&format!("first\n{}", random.text(&pieces, 12)));
            assert!(names.commands.contains("first"));
        });
        assert_eq!(joined(read(&format!("a {}", "$(".repeat(10_000))).programs("sh")), "a");
    }
}
