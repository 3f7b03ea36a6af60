//! The steering program, run by the kernel on one frame at a time.

use libbpf_rs::ProgramInput;
use libbpf_rs::libbpf_sys::{XDP_DROP, XDP_PASS, XDP_REDIRECT};

use super::frames::Frame;
use super::{ip, isolated};
use crate::program::Outcome::{self, Denied, Passed, Redirected, Unserved};
use crate::{IpNet, Settings, Steering};

/// The one counter that the frame raises, having checked that the verdict goes with it.
fn outcome(steering: &Steering, frame: &[u8]) -> Outcome {
    let all = [Redirected, Passed, Denied, Unserved];
    let before = all.map(|outcome| steering.program.count(outcome));
    let input = ProgramInput { data_in: Some(frame), ..Default::default() };
    let verdict = steering.program.entry().test_run(input).unwrap().return_value;
    let raised = all.into_iter().filter(|&outcome| steering.program.count(outcome) > before[outcome as usize]);
    match (&raised.collect::<Vec<_>>()[..], verdict) {
        (&[only @ Redirected], XDP_REDIRECT) | (&[only @ Denied], XDP_DROP) => only,
        (&[only @ (Passed | Unserved)], XDP_PASS) => only,
        (raised, _) => panic!("verdict {verdict} was counted as {raised:?}"),
    }
}

#[test]
fn only_whole_flow_datagrams_for_this_host_are_redirected() {
    let Some(settings) = isolated() else { return };
    let steering = Steering::attach(&settings).unwrap();
    let _queue = steering.open(0, None).unwrap();
    let (v4, v6) = (Frame::v4, Frame::v6);
    let to = |destination: &str| {
        let destination: std::net::SocketAddr = destination.parse().unwrap();
        Frame { destination, ..if destination.is_ipv4() { v4() } else { v6() } }
    };
    let table = [
        ("IPv4", v4(), Redirected),
        ("IPv6", v6(), Redirected),
        ("the other configured port", to("192.0.2.2:2055"), Redirected),
        ("one word of IP options", Frame { option_words: 1, ..v4() }, Redirected),
        ("the most IP options", Frame { option_words: 10, ..v4() }, Redirected),
        ("one VLAN tag", Frame { tags: 1, ..v4() }, Redirected),
        ("two VLAN tags and options", Frame { tags: 2, option_words: 3, ..v4() }, Redirected),
        ("two VLAN tags, IPv6", Frame { tags: 2, ..v6() }, Redirected),
        ("don't fragment", Frame { fragment: 0x4000, ..v4() }, Redirected),
        ("three VLAN tags", Frame { tags: 3, ..v4() }, Passed),
        ("a first fragment", Frame { fragment: 0x2000, ..v4() }, Passed),
        ("a last fragment", Frame { fragment: 185, ..v4() }, Passed),
        ("an IPv6 fragment", Frame { protocol: 44, ..v6() }, Passed),
        ("IPv6 hop-by-hop options", Frame { protocol: 0, ..v6() }, Passed),
        ("TCP", Frame { protocol: 6, ..v4() }, Passed),
        ("ICMPv6", Frame { protocol: 58, ..v6() }, Passed),
        ("another port", to("192.0.2.2:53"), Passed),
        ("another port, IPv6", to("[2001:db8::2]:53"), Passed),
        ("a reply from the port", Frame { source: v4().destination, ..to("192.0.2.2:50000") }, Passed),
        ("another host", to("192.0.2.3:4739"), Passed),
        ("another host, IPv6", to("[2001:db8::3]:4739"), Passed),
        ("an IPv6 address that starts like ours in IPv4", to("[c000:202::]:4739"), Passed),
        ("the loopback address", to("127.0.0.1:4739"), Passed),
    ];
    for (name, frame, expected) in table {
        assert_eq!(outcome(&steering, &frame.bytes()), expected, "{name}");
    }
    for (name, at, octet) in [("ARP", 13, 0x06), ("IP version 5", 14, 0x55), ("a header of four words", 14, 0x44)] {
        let mut bytes = v4().bytes();
        bytes[at] = octet;
        assert_eq!(outcome(&steering, &bytes), Passed, "{name}");
    }
}

#[test]
fn a_frame_cut_within_its_headers_passes() {
    let Some(settings) = isolated() else { return };
    let steering = Steering::attach(&settings).unwrap();
    let _queue = steering.open(0, None).unwrap();
    for frame in [Frame::v4(), Frame { tags: 2, option_words: 2, ..Frame::v4() }, Frame { tags: 1, ..Frame::v6() }] {
        let bytes = frame.bytes();
        let headers = bytes.len() - frame.payload.len();
        for length in 14..headers {
            assert_eq!(outcome(&steering, &bytes[..length]), Passed, "{length} octets");
        }
        // The queue counts this one, as a bad length.
        assert_eq!(outcome(&steering, &bytes[..headers]), Redirected);
    }
}

#[test]
fn without_a_socket_the_kernel_gets_the_datagram() {
    let Some(settings) = isolated() else { return };
    let (steering, frame) = (Steering::attach(&settings).unwrap(), Frame::v4().bytes());
    assert_eq!(outcome(&steering, &frame), Unserved);
    drop(steering.open(0, None).unwrap());
    assert_eq!(outcome(&steering, &frame), Unserved);

    let _reopened = steering.open(0, None).unwrap();
    assert_eq!(outcome(&steering, &frame), Redirected);
    steering.stop_redirecting();
    assert_eq!(outcome(&steering, &frame), Unserved);
}

#[test]
fn the_allow_list_is_applied_and_replaced() {
    let Some(settings) = isolated() else { return };
    let list = |text: &str| text.split_whitespace().map(|network| network.parse().unwrap()).collect::<Vec<IpNet>>();
    let steering = Steering::attach(&Settings { allow: Some(list("198.51.100.9/25")), ..settings }).unwrap();
    let _queue = steering.open(0, None).unwrap();
    let senders = [
        Frame::between("198.51.100.127", "192.0.2.2"),
        Frame::between("198.51.100.128", "192.0.2.2"),
        Frame::between("2001:db8:1::1", "2001:db8::2"),
    ];
    let outcomes = || senders.each_ref().map(|frame| outcome(&steering, &frame.bytes()));
    assert_eq!(outcomes(), [Redirected, Denied, Denied]);
    assert_eq!(outcome(&steering, &Frame { protocol: 6, ..Frame::v4() }.bytes()), Passed);

    for (allow, expected) in [
        (Some("198.51.100.128/32 2001:db8:1::/48"), [Denied, Redirected, Redirected]),
        (Some("::/0"), [Denied, Denied, Redirected]),
        (Some("0.0.0.0/0"), [Redirected, Redirected, Denied]),
        (Some(""), [Denied; 3]),
        (None, [Redirected; 3]),
    ] {
        steering.set_allow(allow.map(list).as_deref()).unwrap();
        assert_eq!(outcomes(), expected, "{allow:?}");
    }
}

#[test]
fn the_hosts_addresses_are_followed() {
    let Some(settings) = isolated() else { return };
    let steering = Steering::attach(&settings).unwrap();
    let _queue = steering.open(0, None).unwrap();
    ip("address add 192.0.2.7/32 dev lo");
    ip("address del 192.0.2.2/32 dev lo");
    steering.refresh_addresses();
    assert_eq!(outcome(&steering, &Frame::between("192.0.2.1", "192.0.2.7").bytes()), Redirected);
    assert_eq!(outcome(&steering, &Frame::v4().bytes()), Passed);
}
