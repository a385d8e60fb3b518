//! kmod's text indexes: which module serves a name or a device, and what must be loaded before it.

/// Holds a directory of modules and indexes for each kernel release.
pub const MODULES: &str = "/lib/modules";

/// Our own index, of the drivers on the way to a disk that are not packed. Each line has a module's name, and
/// then each `compatible` or modalias pattern that it serves. A vendor's PCI devices are one word: the start
/// that their modaliases share, and each one's number after a `|`.
#[cfg(feature = "diagnosis")]
pub const ABSENT: &str = "modules.absent";

/// A module's place in its [`Index`].
pub type ModuleId = usize;

/// `modules.dep`, `modules.alias` and `modules.softdep`. Lines that make no sense are skipped, as
/// modprobe skips them.
pub struct Index<'a> {
    modules: Vec<Module<'a>>,
    /// Each pattern, and its module's name.
    aliases: Vec<(&'a str, &'a str)>,
    /// Each module's name, and its `pre: ... post: ...`.
    softdeps: Vec<(&'a str, &'a str)>,
}

struct Module<'a> {
    name: &'a str,
    path: &'a str,
    /// Paths, separated by spaces.
    needs: &'a str,
}

/// Modules in an order that they can be loaded in, each with the earlier ones that it waits for.
pub type LoadOrder = Vec<(ModuleId, Vec<ModuleId>)>;

/// Real chains are under 10 long. The bound keeps a damaged index from overflowing the stack.
const MAX_DEPTH: usize = 64;

impl<'a> Index<'a> {
    pub fn parse(dep: &'a str, alias: &'a str, softdep: &'a str) -> Self {
        let module = |line: &'a str| {
            let (path, needs) = line.split_once(':').filter(|_| !line.starts_with('#'))?;
            Some(Module { name: name_of(path), path, needs })
        };
        Self {
            modules: dep.lines().filter_map(module).collect(),
            aliases: directives(alias, "alias "),
            softdeps: directives(softdep, "softdep "),
        }
    }

    /// Adds the `alias` and `softdep` lines of modprobe.d.
    pub fn add_rules(&mut self, rules: &'a str) {
        self.aliases.extend(directives(rules, "alias "));
        self.softdeps.extend(directives(rules, "softdep "));
    }

    pub fn forget_aliases(&mut self, is_meant: impl Fn(&str) -> bool) {
        self.aliases.retain(|(_, module)| !is_meant(module));
    }

    /// Forgets the algorithms of modules that are for other processors than the one with this
    /// modalias. Such a module refuses to start, but only after a load that costs as much as any.
    pub fn keep_to_processor(&mut self, modalias: &str) {
        let mut demands = self.aliases.clone();
        demands.retain(|(pattern, _)| pattern.starts_with("cpu:") && !modalias.is_empty());
        self.aliases.retain(|(alias, name)| {
            let mut own = demands.iter().filter(|(_, module)| module == name).peekable();
            let is_device = alias.contains(':');
            is_device || own.peek().is_none() || own.any(|(pattern, _)| matches(pattern, modalias))
        });
    }

    /// The start of each alias that a device could have, such as `pci`.
    pub fn kinds_of_device(&self) -> impl Iterator<Item = &'a str> {
        let kinds = self.aliases.iter().filter_map(|(pattern, _)| Some(pattern.split_once([':', '*'])?.0));
        kinds.filter(|kind| !matches!(*kind, "cpu" | "devname") && !kind.contains("-major-"))
    }

    #[cfg(feature = "ctl")]
    pub fn ids(&self) -> std::ops::Range<ModuleId> {
        0..self.modules.len()
    }

    /// As in its file name, where `-` may stand for `_`: compare with [`same_name`].
    pub fn name(&self, id: ModuleId) -> &'a str {
        self.modules.get(id).map_or("", |module| module.name)
    }

    /// From the directory that holds the indexes.
    pub fn path(&self, id: ModuleId) -> &'a str {
        self.modules.get(id).map_or("", |module| module.path)
    }

    /// The module of that name, else every module with an alias that matches.
    pub fn providers(&self, name_or_alias: &str) -> Vec<ModuleId> {
        if let Some(id) = self.named(name_or_alias) {
            return vec![id];
        }
        let mut found = Vec::new();
        for (_, name) in self.aliases.iter().filter(|(pattern, _)| matches(pattern, name_or_alias)) {
            found.extend(self.named(name).filter(|id| !found.contains(id)));
        }
        found
    }

    /// `wanted` and all that they bring. A module waits for its dependencies and for every provider
    /// of its `pre:` softdeps; the providers of its `post:` softdeps wait for it.
    ///
    /// A cycle is cut at a softdep, since a module cannot load without its dependencies.
    pub fn load_order(&self, wanted: &[ModuleId]) -> LoadOrder {
        let mut order = LoadOrder::new();
        for &id in wanted {
            self.place(id, Vec::new(), &mut Vec::new(), &mut order);
        }
        let mut next = 0;
        while let Some(&(id, _)) = order.get(next) {
            for follower in self.soft(id, "post:") {
                self.place(follower, vec![id], &mut Vec::new(), &mut order);
            }
            next += 1;
        }
        order
    }

    /// The modules whose symbols this one uses, indirect ones included.
    pub fn dependencies(&self, id: ModuleId) -> Vec<ModuleId> {
        let needs = self.modules.get(id).map_or("", |module| module.needs);
        needs.split_ascii_whitespace().filter_map(|path| self.named(name_of(path))).collect()
    }

    /// Appends `id` after all that it waits for, and says whether it is now in `order`. `open` holds
    /// the modules that are waiting for this one.
    fn place(
        &self,
        id: ModuleId,
        mut waits: Vec<ModuleId>,
        open: &mut Vec<ModuleId>,
        order: &mut LoadOrder,
    ) -> bool {
        if order.iter().any(|(placed, _)| *placed == id) {
            return true;
        }
        if open.contains(&id) || open.len() >= MAX_DEPTH {
            return false;
        }
        open.push(id);
        let needs_none_open = |soft: &ModuleId| !self.dependencies(*soft).iter().any(|id| open.contains(id));
        let mut before = self.dependencies(id);
        before.extend(self.soft(id, "pre:").into_iter().filter(needs_none_open));
        for earlier in before {
            if self.place(earlier, Vec::new(), open, order) && !waits.contains(&earlier) {
                waits.push(earlier);
            }
        }
        open.pop();
        order.push((id, waits));
        true
    }

    /// The providers of a module's softdeps under `heading`.
    fn soft(&self, id: ModuleId, heading: &str) -> Vec<ModuleId> {
        let mut found = Vec::new();
        for (_, words) in self.softdeps.iter().filter(|(name, _)| same_name(name, self.name(id))) {
            let mut under_heading = false;
            for word in words.split_ascii_whitespace() {
                if matches!(word, "pre:" | "post:") {
                    under_heading = word == heading;
                } else if under_heading {
                    found.extend(self.providers(word));
                }
            }
        }
        found
    }

    pub fn named(&self, name: &str) -> Option<ModuleId> {
        self.modules.iter().position(|module| same_name(module.name, name))
    }
}

/// The first word and the rest of each line that starts with `keyword`.
pub fn directives<'a>(text: &'a str, keyword: &str) -> Vec<(&'a str, &'a str)> {
    text.lines().filter_map(|line| line.strip_prefix(keyword)?.trim_ascii().split_once(' ')).collect()
}

/// By the text of `modules.builtin`. `None` where there is none.
pub fn is_built_in(list: &str, module: &str) -> Option<bool> {
    (!list.is_empty()).then(|| list.lines().any(|path| same_name(name_of(path), module)))
}

/// `dm-mod` for `kernel/drivers/md/dm-mod.ko.xz`.
pub fn name_of(path: &str) -> &str {
    let file = path.rsplit_once('/').map_or(path, |(_, file)| file);
    file.split_once('.').map_or(file, |(name, _)| name)
}

/// The kernel takes `-` and `_` in a module's name for the same.
pub fn same_name(one: &str, other: &str) -> bool {
    one.len() == other.len() && one.bytes().zip(other.bytes()).all(|(a, b)| fold(a) == fold(b))
}

fn fold(byte: u8) -> u8 {
    if byte == b'-' { b'_' } else { byte }
}

/// Whether an alias `pattern` with `*`, `?` and `[..]` covers `text`.
///
/// Only the latest `*` is ever retried, which is enough and bounds the work by the product of the lengths.
pub fn matches(pattern: &str, text: &str) -> bool {
    let (mut pattern, mut text) = (pattern.as_bytes(), text.as_bytes());
    let mut retry = None;
    while let [byte, later @ ..] = text {
        if let [b'*', rest @ ..] = pattern {
            (pattern, retry) = (rest, Some((pattern, later)));
        } else if let Some(rest) = after_one(pattern, *byte) {
            (pattern, text) = (rest, later);
        } else if let Some(from_star) = retry {
            (pattern, text) = from_star;
        } else {
            return false;
        }
    }
    pattern.iter().all(|&byte| byte == b'*')
}

/// The rest of `pattern`, if its first element matches `byte`.
fn after_one(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    let (&first, rest) = pattern.split_first()?;
    if first != b'[' {
        return (first == b'?' || fold(first) == fold(byte)).then_some(rest);
    }
    let (negated, mut set) = match rest {
        [b'!' | b'^', set @ ..] => (true, set),
        set => (false, set),
    };
    let mut inside = false;
    loop {
        let (low, high, rest) = match set {
            [] => return None,
            [b']', rest @ ..] => return (inside != negated).then_some(rest),
            [low, b'-', high, rest @ ..] if *high != b']' => (low, high, rest),
            [only, rest @ ..] => (only, only, rest),
        };
        inside |= (*low..=*high).contains(&byte);
        set = rest;
    }
}

/// The `crypto-*` aliases that dm-crypt needs for a cipher. The kernel would ask for them itself,
/// but one by one.
///
/// First comes the whole construction, such as `crypto-xts(aes)`, which accelerated drivers announce;
/// then its parts. An alias without a provider is normal: it is built in, or has no such driver.
#[cfg(feature = "luks")]
pub fn cipher_aliases(spec: &str) -> Vec<String> {
    let (algorithm, iv) = match spec.strip_prefix("capi:") {
        Some(rest) => {
            // A driver's name may hold dashes, but only inside the parentheses.
            let end = rest.rfind(')').map(|at| at + 1).or(rest.rfind('-'));
            let (algorithm, iv) = end.and_then(|end| rest.split_at_checked(end)).unwrap_or((rest, ""));
            (algorithm.into(), iv.trim_start_matches('-'))
        }
        None => {
            let (cipher, rest) = spec.split_once('-').unwrap_or((spec, "plain"));
            let cipher = cipher.split_once(':').map_or(cipher, |(cipher, _key_count)| cipher);
            match rest.split_once('-').unwrap_or((rest, "")) {
                ("plain", "") => (format!("cbc({cipher})"), "plain"),
                (mode, iv) => (format!("{mode}({cipher})"), iv),
            }
        }
    };
    let (iv_mode, iv_hash) = iv.split_once(':').unwrap_or((iv, ""));
    let mut names = vec![algorithm.as_str(), iv_hash];
    for part in algorithm.rsplit(['(', ',', ')']).chain([iv_mode]) {
        names.extend_from_slice(match part {
            "xts" | "lrw" | "eboiv" | "elephant" => &["ecb"],
            "adiantum" => &["nhpoly1305"],
            "hctr2" => &["xctr", "polyval"],
            "gcm" => &["ctr", "ghash"],
            "lmk" => &["md5"],
            "tcw" => &["crc32"],
            _ => &[],
        });
        // The other IV generators are part of dm-crypt.
        if part != iv_mode || part == "essiv" {
            names.push(part);
        }
    }
    let mut aliases = Vec::new();
    for alias in names.iter().filter(|name| !name.is_empty()).map(|name| format!("crypto-{name}")) {
        if !aliases.contains(&alias) {
            aliases.push(alias);
        }
    }
    aliases
}

#[cfg(test)]
mod tests {
    use super::*;

    const DEP: &str = "fs/ext4.ko.xz: fs/jbd2.ko.xz lib/crc16.ko.xz\nfs/jbd2.ko.xz:\nlib/crc16.ko.xz:\n\
        crc32c-intel.ko:\ncrc32c_generic.ko:\nusb-storage.ko:\nuas.ko: usb-storage.ko\nnonsense\n";
    const ALIAS: &str = "# Aliases: extracted\nalias fs-ext4 ext4\nalias crypto-crc32c crc32c_intel\n\
        alias crypto-crc32c crc32c_generic\nalias usb:v*ic08* uas\nalias usb:v*d0[0-2]*ic08* uas\n\
        alias uas ext4\nalias gone absent\n";

    fn order(softdep: &str, wanted: &str) -> Vec<String> {
        let index = Index::parse(DEP, ALIAS, softdep);
        let show = |(id, waits): (ModuleId, Vec<ModuleId>)| {
            let waits: String = waits.iter().map(|&id| format!(" {}", index.name(id))).collect();
            format!("{}:{waits}", index.name(id))
        };
        index.load_order(&index.providers(wanted)).into_iter().map(show).collect()
    }

    #[test]
    fn a_name_wins_and_an_alias_gives_each_provider_once() {
        let index = Index::parse(DEP, ALIAS, "");
        let paths = |asked| index.providers(asked).iter().map(|&id| index.path(id)).collect::<Vec<_>>();
        assert_eq!(paths("usb_storage"), ["usb-storage.ko"]);
        assert_eq!(paths("uas"), ["uas.ko"]);
        assert_eq!(paths("crypto_crc32c"), ["crc32c-intel.ko", "crc32c_generic.ko"]);
        assert_eq!(paths("usb:v1d01ic08in"), ["uas.ko"]);
        assert!(paths("gone").is_empty());
    }

    #[test]
    fn an_algorithm_for_another_processor_is_passed_over() {
        let alias = format!("{ALIAS}alias cpu:*0094* crc32c_intel\nalias cpu:*0095* crc32c_intel\n");
        for (processor, providers) in [("cpu:,0001,0095", 2), ("cpu:,0001", 1), ("", 2)] {
            let mut index = Index::parse(DEP, &alias, "");
            index.keep_to_processor(processor);
            assert_eq!(index.providers("crypto-crc32c").len(), providers, "{processor}");
        }
    }

    #[test]
    fn a_module_waits_for_its_dependencies_and_every_softdep_provider() {
        assert_eq!(
            order("softdep jbd2 pre: crypto-crc32c absent\nsoftdep ext4 post: uas\n", "fs-ext4"),
            [
                "crc32c-intel:",
                "crc32c_generic:",
                "jbd2: crc32c-intel crc32c_generic",
                "crc16:",
                "ext4: jbd2 crc16",
                "usb-storage:",
                "uas: ext4 usb-storage"
            ]
        );
    }

    #[test]
    fn a_cycle_is_cut_at_the_softdep() {
        assert_eq!(order("softdep usb_storage pre: uas\n", "uas"), ["usb-storage:", "uas: usb-storage"]);
        assert_eq!(order("softdep usb_storage pre: uas\n", "usb-storage"), ["usb-storage:"]);
        assert_eq!(
            order("softdep jbd2 pre: crc16\nsoftdep crc16 pre: jbd2", "jbd2"),
            ["crc16:", "jbd2: crc16"]
        );
    }

    #[test]
    fn patterns_match_as_a_backtracking_matcher_does() {
        fn slowly(pattern: &[u8], text: &[u8]) -> bool {
            match (pattern, text) {
                ([b'*', rest @ ..], _) => (0..=text.len()).any(|skip| slowly(rest, &text[skip..])),
                ([one, rest @ ..], [byte, later @ ..]) => [b'?', *byte].contains(one) && slowly(rest, later),
                _ => pattern.is_empty() && text.is_empty(),
            }
        }
        crate::testing::property::check(5000, |random| {
            let (pattern, text) = (random.text(&["a", "b", "*", "?"], 6), random.text(&["a", "b"], 7));
            assert_eq!(matches(&pattern, &text), slowly(pattern.as_bytes(), text.as_bytes()));
        });
        assert!(!matches(&"*a".repeat(50), &format!("{}b", "a".repeat(200))));
    }

    #[test]
    fn a_set_matches_one_byte() {
        assert!(matches("d[0-2A]x", "d1x") && matches("d[0-2A]x", "dAx") && matches("[!0-2]", "3"));
        assert!(!matches("d[0-2A]x", "d3x") && !matches("[!0-2]", "2") && !matches("[0", "0"));
    }

    #[test]
    fn a_cipher_names_all_its_parts() {
        for (spec, expected) in [
            ("aes-xts-plain64", "xts(aes) aes ecb xts"),
            ("capi:xts(aes)-plain64", "xts(aes) aes ecb xts"),
            ("capi:xts(ecb(aes-generic))-plain64", "xts(ecb(aes-generic)) aes-generic ecb xts"),
            ("xchacha12,aes-adiantum-plain64", "adiantum(xchacha12,aes) aes xchacha12 nhpoly1305 adiantum"),
            ("aes-cbc-essiv:sha256", "cbc(aes) sha256 aes cbc essiv"),
            ("aes:64-cbc-lmk", "cbc(aes) aes cbc md5"),
            ("twofish", "cbc(twofish) twofish cbc"),
            ("serpent-ecb", "ecb(serpent) serpent ecb"),
        ] {
            let expected: Vec<_> = expected.split(' ').map(|name| format!("crypto-{name}")).collect();
            assert_eq!(cipher_aliases(spec), expected, "{spec}");
        }
    }
}
