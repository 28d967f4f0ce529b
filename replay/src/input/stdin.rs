//! Finds out whether a trace is being piped in, without waiting for ever on an idle pipe.

use std::io::{self, BufRead};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

const PATIENCE: Duration = Duration::from_secs(1);

/// Whether standard input is something other than a terminal or the null device.
#[cfg(unix)]
pub fn is_redirected() -> bool {
    use std::fs::File;
    use std::os::fd::AsFd;
    use std::os::unix::fs::FileTypeExt;

    let metadata =
        io::stdin().as_fd().try_clone_to_owned().and_then(|fd| File::from(fd).metadata());
    metadata.is_ok_and(|metadata| !metadata.file_type().is_char_device())
}

/// Whether standard input is something other than a terminal.
#[cfg(not(unix))]
pub fn is_redirected() -> bool {
    !io::IsTerminal::is_terminal(&io::stdin())
}

/// Whether a byte arrives within a second. What arrives stays in standard input's buffer.
///
/// After `false`, standard input may be locked by the thread that still waits on it.
pub fn has_data_soon() -> bool {
    let (sender, receiver) = mpsc::channel();
    let waiter = thread::Builder::new().spawn(move || {
        let has_data = io::stdin().lock().fill_buf().is_ok_and(|bytes| !bytes.is_empty());
        let _ = sender.send(has_data);
    });
    waiter.is_ok() && receiver.recv_timeout(PATIENCE) == Ok(true)
}
