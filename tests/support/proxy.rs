//! An address on loopback that can move. Connections that are open stay with their servers.

use std::collections::VecDeque;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::{io, thread};

pub struct Proxy {
    pub port: u16,
    /// The ports that new connections reach, in turn. It is empty once the proxy has been dropped.
    targets: Arc<Mutex<VecDeque<u16>>>,
}

impl Proxy {
    pub fn to(ports: &[u16]) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port();
        let targets = Arc::new(Mutex::new(VecDeque::from(ports.to_vec())));
        let proxy = Self { port, targets: Arc::clone(&targets) };
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let mut targets = targets.lock().unwrap();
                let Some(target) = targets.pop_front() else { return };
                targets.push_back(target);
                // If the server is down, the client sees its connection close.
                if let Ok(server) = TcpStream::connect(("127.0.0.1", target)) {
                    forward(&client, &server);
                    forward(&server, &client);
                }
            }
        });
        proxy
    }

    pub fn move_to(&self, ports: &[u16]) {
        *self.targets.lock().unwrap() = ports.to_vec().into();
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.move_to(&[]);
        // This wakes the thread that accepts.
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

fn forward(from: &TcpStream, to: &TcpStream) {
    let mut from = from.try_clone().unwrap();
    let mut to = to.try_clone().unwrap();
    thread::spawn(move || {
        let _ = to.set_nodelay(true);
        let _ = io::copy(&mut from, &mut to);
        let _ = to.shutdown(Shutdown::Both);
    });
}
