//! A datagram's header, and the walk through its samples.

use std::net::IpAddr;

use super::sample::FlowSample;
use super::xdr::Xdr;
use crate::read_address;

const FLOW_SAMPLE: u32 = 1;
const COUNTER_SAMPLE: u32 = 2;
const EXPANDED_FLOW_SAMPLE: u32 = 3;
const EXPANDED_COUNTER_SAMPLE: u32 = 4;
const DROP_NOTICE: u32 = 5;

/// The octets before the agent's address, and those after it: the sub-agent, the sequence number, the uptime and the
/// number of samples.
const BEFORE_AGENT: usize = 8;
const AFTER_AGENT: usize = 16;
const SEQUENCE_AFTER_AGENT: usize = 4;

/// A view of a datagram whose header is whole. Only the length of the agent's address varies.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SflowHeader {
    agent_length: u8,
}

impl SflowHeader {
    pub(crate) const VERSION: [u8; 4] = [0, 0, 0, 5];

    /// Also gives the sub-agent and the sequence number. Returns `None` if the header is cut off, or has an unknown
    /// kind of address.
    #[inline(always)]
    pub(crate) fn parse(datagram: &[u8]) -> Option<(Self, u32, u32)> {
        let mut rest = Xdr(datagram.strip_prefix(&Self::VERSION)?);
        let agent_length = rest.address()?.len() as u8;
        let [sub_agent, sequence, _uptime, _samples] = rest.words()?;
        Some((Self { agent_length }, sub_agent, sequence))
    }

    #[inline(always)]
    fn agent_end(self) -> usize {
        BEFORE_AGENT + usize::from(self.agent_length)
    }

    /// Returns `None` if the agent names no address, or one of zeros.
    #[inline(always)]
    pub(crate) fn agent(self, datagram: &[u8]) -> Option<IpAddr> {
        read_address(&datagram[BEFORE_AGENT..self.agent_end()]).filter(|address| !address.is_unspecified())
    }

    pub(crate) fn sequence_offset(self) -> usize {
        self.agent_end() + SEQUENCE_AFTER_AGENT
    }

    #[inline(always)]
    pub(crate) fn samples(self, datagram: &[u8]) -> Option<SflowSamples<'_>> {
        let mut rest = Xdr(&datagram[self.agent_end() + AFTER_AGENT - size_of::<u32>()..]);
        Some(SflowSamples { left: rest.word()?, rest })
    }
}

#[derive(Clone, Copy, Debug)]
pub enum SflowSample<'a> {
    /// [`FlowSample::parse`] reads it.
    Flow {
        data: &'a [u8],
        is_expanded: bool,
    },
    Counters,
    DropNotice,
    Unknown,
    /// The sample does not fit the datagram, so none after it can be found.
    CutOff,
}

#[derive(Clone, Copy, Debug)]
pub struct SflowSamples<'a> {
    left: u32,
    rest: Xdr<'a>,
}

impl<'a> SflowSamples<'a> {
    /// What follows the last sample.
    pub fn rest(mut self) -> &'a [u8] {
        self.by_ref().for_each(drop);
        self.rest.0
    }

    /// Counts the flow samples that describe a packet.
    pub fn packets(self) -> usize {
        let has_packet = |sample: &SflowSample<'_>| match *sample {
            SflowSample::Flow { data, is_expanded } => {
                FlowSample::parse(data, is_expanded).is_some_and(|it| it.has_packet())
            }
            _ => false,
        };
        self.filter(has_packet).count()
    }
}

impl<'a> Iterator for SflowSamples<'a> {
    type Item = SflowSample<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        self.left = self.left.checked_sub(1)?;
        let Some((format, Xdr(data))) = self.rest.structure() else {
            (self.left, self.rest) = (0, Xdr(&[]));
            return Some(SflowSample::CutOff);
        };
        Some(match format {
            FLOW_SAMPLE | EXPANDED_FLOW_SAMPLE => {
                SflowSample::Flow { data, is_expanded: format == EXPANDED_FLOW_SAMPLE }
            }
            COUNTER_SAMPLE | EXPANDED_COUNTER_SAMPLE => SflowSample::Counters,
            DROP_NOTICE => SflowSample::DropNotice,
            _ => SflowSample::Unknown,
        })
    }
}
