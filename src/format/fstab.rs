//! /etc/fstab.

use super::columns;

/// Whether `line` mounts something on `path`.
pub fn is_for(line: &str, path: &str) -> bool {
    matches!(columns::split(line).as_slice(), [source, target, ..]
        if !source.starts_with('#') && target.trim_end_matches('/') == path.trim_end_matches('/'))
}

/// `fstab` with other options for `/`, which `change` makes of its own. `None` where it has no such line.
pub fn with_root_options(fstab: &str, change: &dyn Fn(&str) -> String) -> Option<String> {
    let rewrite = |line: &str| {
        if !is_for(line, "/") {
            return format!("{line}\n");
        }
        let columns = columns::split(line);
        let column = |index: usize, absent| columns.get(index).map_or(absent, String::as_str);
        let source = column(0, "").replace(' ', "\\040");
        format!("{source} / {} {} 0 0\n", column(2, "auto"), change(column(3, "defaults")))
    };
    fstab.lines().any(|line| is_for(line, "/")).then(|| fstab.lines().map(rewrite).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_line_for_the_root_changes() {
        let with_ro = |fstab| with_root_options(fstab, &|options| format!("{options},ro"));
        let fstab = "#x / y\nLABEL=a\\040b\t/  ext4 noatime 0 1\nproc /proc proc hidepid=2";
        assert_eq!(
            with_ro(fstab).unwrap(),
            "#x / y\nLABEL=a\\040b / ext4 noatime,ro 0 0\nproc /proc proc hidepid=2\n"
        );
        assert_eq!(with_ro("/dev/root /").unwrap(), "/dev/root / auto defaults,ro 0 0\n");
        assert_eq!(with_ro("#x / y\nx /usr"), None);
    }
}
