//! The Debian package.

use crate::support::{BATON, Site, everything, repository, succeed};
use std::process::Command;

#[test]
#[ignore = "needs dpkg-deb and systemd-analyze"]
fn the_package_has_a_sound_unit_and_a_binary_that_runs_by_itself() {
    let site = Site::new();
    let package = succeed(Command::new(repository("deploy/build-deb")).arg(BATON).arg(site.path("")));
    succeed(Command::new("dpkg-deb").args(["-x", package.trim()]).arg(site.path("root")));
    for file in [
        "man/man1/baton.1.gz",
        "man/man1/baton-key-generate.1.gz",
        "zsh/vendor-completions/_baton",
        "doc/baton/operating.md",
    ] {
        assert!(site.path("root/usr/share").join(file).exists(), "{file}");
    }
    succeed(
        Command::new("bash").arg("-n").arg(site.path("root/usr/share/bash-completion/completions/baton")),
    );

    let baton = site.path("root/usr/bin/baton");
    site.write(
        "baton.service",
        site.read("root/lib/systemd/system/baton.service").replace("/usr/bin/baton", baton.to_str().unwrap()),
    );
    let analyze = |arguments: &[&str]| {
        Command::new("systemd-analyze").args(arguments).arg(site.path("baton.service")).output().unwrap()
    };
    assert_eq!(everything(&analyze(&["verify", "--man=no"])), "");
    assert!(analyze(&["security", "--offline=true", "--threshold=20"]).status.success());

    site.assert_fails("run --config root/etc/baton/baton.toml --chain absent.json", 2, &["absent.json"]);
    let flags = format!(
        "dev --validators 1 --paras 1 --slot-ms 500 --until-finalized 5 --base-port {}",
        site.port(0)
    );
    succeed(Command::new(baton).args(flags.split(' ')).current_dir(site.path("")).env_clear());
}
