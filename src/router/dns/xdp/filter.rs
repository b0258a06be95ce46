//! The XDP program. It is assembled here, so that the build needs no compiler for BPF.
//!
//! It takes whole UDP datagrams to our addresses and port, in plain Ethernet frames. All else goes on to
//! the kernel, where the ordinary sockets still answer queries with IP options, fragments or a VLAN tag.

use std::net::IpAddr;
use std::os::fd::RawFd;

use super::frame::{ETHERNET, IPV4, IPV6, UDP, UDP_BYTES};
use crate::sys::Instruction;

const LOAD_BYTE: u8 = 0x71;
const LOAD_HALF: u8 = 0x69;
const LOAD_WORD: u8 = 0x61;
const LOAD_MAP: u8 = 0x18;
const COPY: u8 = 0xBF;
const SET: u8 = 0xB7;
const ADD: u8 = 0x07;
const JUMP_IF_ABOVE: u8 = 0x2D;
/// These two compare 32 bits.
const JUMP_UNLESS_EQUAL: u8 = 0x56;
const JUMP_IF_ANY_BIT: u8 = 0x46;
const CALL: u8 = 0x85;
const EXIT: u8 = 0x95;

const REDIRECT_MAP: i32 = 51;
const XDP_PASS: i32 = 2;
/// Registers. The first three are also a call's arguments.
const CONTEXT: u8 = 1;
const START: u8 = 2;
const END: u8 = 3;
const SCRATCH: u8 = 4;

pub fn assemble(addresses: &[IpAddr], port: u16, socket_map: RawFd) -> Vec<Instruction> {
    let mut program = vec![
        instruction(LOAD_WORD, START, CONTEXT, 0, 0),
        instruction(LOAD_WORD, END, CONTEXT, 4, 0),
    ];
    program.extend(addresses.iter().flat_map(|&address| take(address, port, socket_map)));
    program.extend([instruction(SET, 0, 0, 0, XDP_PASS), instruction(EXIT, 0, 0, 0, 0)]);
    program
}

/// Returns from the program for a datagram to `address`. For any other it goes on after its end.
fn take(address: IpAddr, port: u16, socket_map: RawFd) -> Vec<Instruction> {
    let (kind, header, protocol_at, destination_at, destination) = match address {
        IpAddr::V4(address) => (IPV4, 20, 9, 16, address.octets().to_vec()),
        IpAddr::V6(address) => (IPV6, 40, 6, 24, address.octets().to_vec()),
    };
    let mut block = vec![
        instruction(COPY, SCRATCH, START, 0, 0),
        instruction(ADD, SCRATCH, 0, 0, (ETHERNET + header + UDP_BYTES) as i32),
        instruction(JUMP_IF_ABOVE, SCRATCH, END, 0, 0),
    ];
    let mut test = |jump, at: usize, bytes: &[u8]| {
        let (load, value) = match *bytes {
            [a, b, c, d] => (LOAD_WORD, i32::from_ne_bytes([a, b, c, d])),
            [a, b] => (LOAD_HALF, u16::from_ne_bytes([a, b]).into()),
            _ => (LOAD_BYTE, bytes[0].into()),
        };
        block.extend([
            instruction(load, SCRATCH, START, at as i16, 0),
            instruction(jump, SCRATCH, 0, 0, value),
        ]);
    };
    test(JUMP_UNLESS_EQUAL, ETHERNET - 2, &kind);
    test(JUMP_UNLESS_EQUAL, ETHERNET + protocol_at, &[UDP]);
    test(JUMP_UNLESS_EQUAL, ETHERNET + header + 2, &port.to_be_bytes());
    for (index, word) in destination.chunks(4).enumerate() {
        test(JUMP_UNLESS_EQUAL, ETHERNET + destination_at + 4 * index, word);
    }
    if address.is_ipv4() {
        test(JUMP_UNLESS_EQUAL, ETHERNET, &[0x45]);
        test(JUMP_IF_ANY_BIT, ETHERNET + 6, &[0x3F, 0xFF]);
    }
    block.extend([
        // The number of the queue. One that has no socket passes too.
        instruction(LOAD_WORD, 2, CONTEXT, 16, 0),
        instruction(LOAD_MAP, 1, 1, 0, socket_map),
        instruction(0, 0, 0, 0, 0),
        instruction(SET, 3, 0, 0, XDP_PASS),
        instruction(CALL, 0, 0, 0, REDIRECT_MAP),
        instruction(EXIT, 0, 0, 0, 0),
    ]);
    for (following, step) in block.iter_mut().rev().enumerate() {
        if matches!(step.operation, JUMP_IF_ABOVE | JUMP_UNLESS_EQUAL | JUMP_IF_ANY_BIT) {
            step.offset = following as i16;
        }
    }
    block
}

fn instruction(operation: u8, destination: u8, source: u8, offset: i16, value: i32) -> Instruction {
    let [low, high] =
        if cfg!(target_endian = "little") { [destination, source] } else { [source, destination] };
    Instruction { operation, registers: high << 4 | low, offset, value }
}
