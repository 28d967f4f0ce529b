// A real Redis server on a free loopback port, which stops when it is dropped.
//
// The guide's examples take this with `include!`, so it can have no inner attributes.

use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::sync::LazyLock;

use tempfile::TempDir;

static PROGRAMS: LazyLock<PathBuf> = LazyLock::new(|| {
    let scripts = Path::new(env!("CARGO_MANIFEST_DIR"))
        .ancestors()
        .map(|folder| folder.join("scripts/redis"));
    let script =
        scripts.into_iter().find(|script| script.exists()).expect("scripts/redis is missing");
    let output = Command::new(script).output().expect("scripts/redis cannot run");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim_end().into()
});

pub struct Server {
    process: Child,
    pub port: u16,
    arguments: Vec<String>,
    /// For the files that replicas, sentinels and the nodes of a cluster write.
    folder: TempDir,
}

impl Server {
    /// `{port}` in an argument stands for the port, and `{other_port}` for a second free one.
    pub fn start(arguments: &[&str]) -> Self {
        Self::with_config("", arguments)
    }

    /// Starts a sentinel that watches `primary` under a name, and needs one other to agree that it is down.
    pub fn sentinel(name: &str, primary: &Self) -> Self {
        let config = format!(
            "sentinel monitor {name} 127.0.0.1 {} 2\n\
             sentinel down-after-milliseconds {name} 2000\n\
             sentinel failover-timeout {name} 4000\n",
            primary.port
        );
        Self::with_config(&config, &["--sentinel"])
    }

    fn with_config(config: &str, arguments: &[&str]) -> Self {
        // Another program may take a port between our finding it and the server binding it.
        let attempt = |_| {
            let free = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
            let [port, other_port] = free.map(|listener| listener.local_addr().unwrap().port());
            let fill = |text: &&str| {
                text.replace("{port}", &port.to_string())
                    .replace("{other_port}", &other_port.to_string())
            };
            let usual = ["./redis.conf", "--bind", "127.0.0.1", "--port", "{port}", "--save", ""];
            let arguments = Vec::from_iter(usual.iter().chain(arguments).map(fill));
            let folder = tempfile::tempdir().unwrap();
            std::fs::write(folder.path().join("redis.conf"), config).unwrap();
            launch(&arguments, folder.path()).map(|process| Self {
                process,
                port,
                arguments,
                folder,
            })
        };
        (0..5).find_map(attempt).expect("redis-server does not start")
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// Runs `redis-cli`, and returns what it prints.
    pub fn cli(&self, arguments: &[&str]) -> String {
        self.try_cli(arguments).unwrap()
    }

    /// For polls during a failover, in which a server that changes its role closes its clients' connections.
    pub fn try_cli(&self, arguments: &[&str]) -> Result<String, Output> {
        let mut cli = Command::new(PROGRAMS.join("redis-cli"));
        let output = cli
            .args(["-h", "127.0.0.1", "-p", &self.port.to_string()])
            .args(arguments)
            .output()
            .unwrap();
        if !output.status.success() {
            return Err(output);
        }
        Ok(String::from_utf8(output.stdout).unwrap().trim_end().to_owned())
    }

    pub fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.process.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    pub fn kill(&mut self) {
        let _ = self.process.kill();
        self.process.wait().unwrap();
    }

    pub fn restart(&mut self) {
        self.kill();
        self.process = (0..100)
            .find_map(|_| launch(&self.arguments, self.folder.path()))
            .expect("redis-server does not restart");
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}

fn launch(arguments: &[String], folder: &Path) -> Option<Child> {
    let mut server = Command::new(PROGRAMS.join("redis-server"));
    let mut process =
        server.args(arguments).current_dir(folder).stdout(Stdio::piped()).spawn().unwrap();
    let mut log = BufReader::new(process.stdout.take().unwrap()).lines().map_while(Result::ok);
    let before = Vec::from_iter(
        log.by_ref()
            .take_while(|line| {
                !line.to_lowercase().contains("ready to accept") && !line.contains("+monitor")
            })
            .map(|line| line + "\n"),
    );
    if before.iter().any(|line| line.contains("aborting") || line.contains("Failed"))
        || before.is_empty()
    {
        eprint!("{}", before.concat());
        let _ = process.kill();
        process.wait().unwrap();
        return None;
    }
    std::thread::spawn(move || log.count());
    Some(process)
}

/// One certificate for 127.0.0.1, which signs itself and serves both sides of a connection.
pub struct TlsIdentity(TempDir);

impl TlsIdentity {
    pub fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1 \
                       -addext basicConstraints=critical,CA:FALSE -keyout key -out certificate";
        let output = Command::new("openssl")
            .args(request.split_whitespace())
            .current_dir(&folder)
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
        Self(folder)
    }

    pub fn certificate(&self) -> String {
        std::fs::read_to_string(self.0.path().join("certificate")).unwrap()
    }

    pub fn key(&self) -> String {
        std::fs::read_to_string(self.0.path().join("key")).unwrap()
    }

    /// Starts a server that speaks only TLS, and asks for a client certificate.
    pub fn server(&self, arguments: &[&str]) -> Server {
        let [key, certificate] =
            ["key", "certificate"].map(|name| self.0.path().join(name).display().to_string());
        let files = [
            "--tls-key-file",
            &key,
            "--tls-cert-file",
            &certificate,
            "--tls-ca-cert-file",
            &certificate,
        ];
        Server::start(&[&["--port", "0", "--tls-port", "{port}"], &files[..], arguments].concat())
    }
}
