//! The real binary, on real files and sockets.

mod command;
mod harness;
mod server;
