//! /etc/passwd.

/// The name and home of each user who can log in.
pub fn logins(passwd: &str) -> impl Iterator<Item = (&str, &str)> {
    passwd.lines().filter_map(|line| {
        let mut fields = line.trim_end().split(':');
        let (name, home, shell) = (fields.next()?, fields.nth(4)?, fields.next()?);
        let is_barred = shell.ends_with("/nologin") || shell.ends_with("/false");
        (!is_barred && home.starts_with('/') && home != "/nonexistent").then_some((name, home))
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_login_has_a_shell_and_a_home() {
        let passwd = "pi:x:1000:1000:,,,:/home/pi:/bin/bash\r\nwww:x:33:33::/var/www:/usr/sbin/nologin\n\
            ftp:x:9:9::/srv:/bin/false\nnobody:x:65534:0::/nonexistent:/bin/sh\n+::::::\nplain:x:7:7::/p:\ncut:x";
        assert_eq!(Vec::from_iter(super::logins(passwd)), [("pi", "/home/pi"), ("plain", "/p")]);
    }
}
