//! One request and its response, on a socket that never blocks.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::time::{Duration, Instant};

use mio::net::TcpStream;

use crate::routes::{Response, Routes};

const REQUEST_OCTETS: usize = 16 << 10;
const REQUEST_HEADERS: usize = 100;
const REQUEST_TIME: Duration = Duration::from_secs(5);
const RESPONSE_TIME: Duration = Duration::from_secs(10);
const LINGER_TIME: Duration = Duration::from_secs(1);
const LINGER_OCTETS: usize = 1 << 20;

enum Stage {
    Reading(Vec<u8>),
    Writing {
        response: Vec<u8>,
        sent: usize,
    },
    /// Closing with input unread would reset the connection, and the client might never see the response.
    Lingering {
        discarded: usize,
    },
}

pub(crate) struct Connection {
    stream: TcpStream,
    stage: Stage,
    pub(crate) deadline: Instant,
}

impl Connection {
    pub(crate) fn new(stream: TcpStream) -> Self {
        Self { stream, stage: Stage::Reading(Vec::new()), deadline: Instant::now() + REQUEST_TIME }
    }

    /// The memory that an unfinished response holds.
    pub(crate) fn held(&self) -> usize {
        if let Stage::Writing { response, .. } = &self.stage { response.len() } else { 0 }
    }

    /// Goes as far as the socket allows, and tells whether there is more to do.
    pub(crate) fn advance(&mut self, routes: &mut Routes) -> bool {
        loop {
            match self.step(routes) {
                Ok(true) => {}
                Ok(false) => return false,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return error.kind() == io::ErrorKind::WouldBlock,
            }
        }
    }

    fn step(&mut self, routes: &mut Routes) -> io::Result<bool> {
        let mut chunk = [0; 4096];
        match &mut self.stage {
            Stage::Reading(request) => {
                let length = self.stream.read(&mut chunk)?;
                request.extend(&chunk[..length]);
                if let Some(response) = respond(request, routes) {
                    self.enter(Stage::Writing { response, sent: 0 }, RESPONSE_TIME);
                }
                Ok(length > 0)
            }
            Stage::Writing { response, sent } => {
                *sent += self.stream.write(&response[*sent..])?;
                if *sent == response.len() {
                    self.stream.shutdown(Shutdown::Write)?;
                    self.enter(Stage::Lingering { discarded: 0 }, LINGER_TIME);
                }
                Ok(true)
            }
            Stage::Lingering { discarded } => {
                let length = self.stream.read(&mut chunk)?;
                *discarded += length;
                Ok(length > 0 && *discarded < LINGER_OCTETS)
            }
        }
    }

    fn enter(&mut self, stage: Stage, allowed: Duration) {
        (self.stage, self.deadline) = (stage, Instant::now() + allowed);
    }
}

/// `None` while the request is unfinished.
fn respond(octets: &[u8], routes: &mut Routes) -> Option<Vec<u8>> {
    let mut headers = [httparse::EMPTY_HEADER; REQUEST_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    let response = match request.parse(&octets[..octets.len().min(REQUEST_OCTETS)]) {
        Ok(httparse::Status::Complete(_)) => routes.answer(request.method?, request.path?),
        Ok(httparse::Status::Partial) if octets.len() < REQUEST_OCTETS => return None,
        Ok(_) | Err(httparse::Error::TooManyHeaders) => Response::plain("431 Request Header Fields Too Large"),
        Err(_) => Response::plain("400 Bad Request"),
    };
    Some(response.encode(request.method != Some("HEAD")))
}
