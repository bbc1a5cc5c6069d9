//! Certificates of the kinds that people really make, by the `openssl` command.

use std::process::Command;

use tempfile::TempDir;

const NEW_KEY: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";

/// A folder of certificates, each as `NAME.crt` and `NAME.key`. It starts with an authority, `root`.
pub struct Certificates(TempDir);

impl Default for Certificates {
    fn default() -> Self {
        let certificates = Self(tempfile::tempdir().unwrap());
        certificates.self_signed("root", "root");
        certificates
    }
}

impl Certificates {
    /// The path of a file in the folder.
    pub fn path(&self, file: &str) -> String {
        self.0.path().join(file).display().to_string()
    }

    /// Makes a certificate that is its own authority.
    pub fn self_signed(&self, name: &str, common_name: &str) {
        self.openssl(&format!(
            "req -x509 {NEW_KEY} -subj /CN={common_name} -keyout {name}.key -out {name}.crt"
        ));
    }

    /// Has `issuer` sign a certificate, whose file then has the issuer's too. With no extensions, it is
    /// of version 1 if `openssl` still makes those.
    pub fn issue(&self, name: &str, common_name: &str, issuer: &str, extensions: &[&str]) {
        self.openssl(&format!(
            "req -new {NEW_KEY} -subj /CN={common_name} -keyout {name}.key -out request"
        ));
        std::fs::write(self.path("extensions"), extensions.join("\n")).unwrap();
        let more = if extensions.is_empty() { "" } else { " -extfile extensions" };
        self.openssl(&format!(
            "x509 -req -in request -CA {issuer}.crt -CAkey {issuer}.key -out {name}.crt{more}"
        ));
        let read = |name| std::fs::read_to_string(self.path(&format!("{name}.crt"))).unwrap();
        std::fs::write(self.path(&format!("{name}.crt")), read(name) + &read(issuer)).unwrap();
    }

    fn openssl(&self, arguments: &str) {
        let output =
            Command::new("openssl").current_dir(&self.0).args(arguments.split(' ')).output();
        let output = output.expect("the tests need openssl");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }
}
