//! What the server does with each frame that has passed the link's checks.

use protocols::{LevelChoice, Refusal};
use shared::advisory::Advisory;
use shared::channel::Channel;
use shared::control::Control;
use shared::event::{Code, Event, Kind};
use shared::frame::{Evidence, Fault, Tid};
use shared::host::Host;
use shared::link::is_full;
use shared::signal::{Purpose, Signal};

use super::LinkSession;
use super::channel::ChannelEnd;
use crate::checks::Decision;
use crate::dispatch::{Dispatch, MAX_CHANNELS};
use crate::request::{ChannelId, HmiId};

impl LinkSession {
    pub(super) fn take_request(
        &mut self,
        host: &mut dyn Host,
        dispatch: &mut Dispatch,
        channel: Channel,
        decision: Decision,
        evidence: Option<Evidence>,
    ) {
        let now = host.now();
        let Some(end) = self.channels.get_mut(&channel) else { return };
        let transaction_id = std::mem::take(&mut end.next_id);
        if let Ok(approved) = &decision {
            if [self.open_until, end.open_until].into_iter().flatten().any(|until| now >= until) {
                let outcome = Control::Outcome(Some(Refusal::Unreachable));
                return self.link.tell(channel, approved.request().ticket.header.tid, now, outcome.encode());
            }
            end.subscriptions.note(approved);
        }
        dispatch.submit(host, decision, evidence, transaction_id, is_full(self.outstanding, end.outstanding));
        end.outstanding += 1;
        self.outstanding += 1;
    }

    pub(super) fn take_control(
        &mut self,
        host: &mut dyn Host,
        dispatch: &mut Dispatch,
        channel: Channel,
        tid: Tid,
        contents: &[u8],
    ) -> Result<(), Fault> {
        if self.link.has_channels()
            && let Some(signal) = Signal::decode(contents)
        {
            return self.take_signal(host, dispatch, channel, signal);
        }
        let Some(end) = self.channels.get_mut(&channel) else { return Ok(()) };
        let device = &end.binding.sender.device;
        let hmi = HmiId { channel: end.binding.id, hmi: tid.hmi() };
        match Advisory::decode(contents) {
            Some(Advisory::GivenUp) => {
                dispatch.devices.give_up(host, device, hmi, |ticket| ticket.header.tid == tid)
            }
            Some(Advisory::TransactionId(id)) => end.next_id = id,
            Some(Advisory::Probe) => dispatch.devices.probe(device),
            None if Control::decode(contents) == Control::Cancel => {
                dispatch.devices.cancel(host, device, hmi)
            }
            _ => {}
        }
        Ok(())
    }

    fn take_signal(
        &mut self,
        host: &mut dyn Host,
        dispatch: &mut Dispatch,
        channel: Channel,
        signal: Signal,
    ) -> Result<(), Fault> {
        let now = host.now();
        match signal {
            Signal::Open(..) if !channel.can_be_opened() || self.channels.contains_key(&channel) => {
                return Err(Fault::Unexpected("it opens a channel that is open, or cannot be"));
            }
            Signal::Open(purpose, choice) => {
                let answer = match self.open_channel(host, dispatch, channel, purpose, choice) {
                    Ok(answer) => answer,
                    Err(event) => {
                        let reason = event.reason.clone();
                        host.emit(*event);
                        Signal::Close(reason)
                    }
                };
                self.link.tell(channel, Tid::NONE, now, &answer.encode());
            }
            Signal::Choose(choice) => {
                if let Some(end) = self.channels.get_mut(&channel) {
                    end.binding.choice = choice;
                }
                self.review_facts(now, &dispatch.settings, channel);
            }
            Signal::Close(_) => self.close_channel(host, dispatch, channel),
            Signal::Mark => self.link.give_receipt(now),
            Signal::Receipt => self.link.take_receipt(now),
            _ => {}
        }
        Ok(())
    }

    /// Opens a channel, and returns the answer for the client. The error says why it is refused.
    fn open_channel(
        &mut self,
        host: &mut dyn Host,
        dispatch: &mut Dispatch,
        number: Channel,
        purpose: Purpose,
        choice: LevelChoice,
    ) -> Result<Signal, Box<Event>> {
        if dispatch.channels_of(&self.identity) >= MAX_CHANNELS {
            let reason = format!("the limit of {MAX_CHANNELS} channels for one client is reached");
            return Err(self.identity.about(Event::new(Kind::Limit, Code::Links, reason)).into());
        }
        self.opened += 1;
        let id = ChannelId { connection: self.connection, number, serial: self.opened };
        let end = ChannelEnd::new(&dispatch.settings, &self.identity, id, purpose, choice)?;
        self.link.open_channel(number, &end.binding.sender.device);
        dispatch.open_channel(host, &end.binding.sender);
        let answer = Signal::Facts(end.facts.clone());
        self.channels.insert(number, end);
        // The new channel is to hear its device's state now.
        self.next_look = host.now();
        Ok(answer)
    }

    fn close_channel(&mut self, host: &mut dyn Host, dispatch: &mut Dispatch, channel: Channel) {
        let Some(end) = self.channels.remove(&channel) else { return };
        // What passed every check before the channel's end is as good as ever.
        dispatch.devices.poll(host);
        dispatch.close_channel(
            host,
            end.binding.id,
            &end.binding.sender,
            "the client has closed the channel",
        );
        self.outstanding -= end.outstanding;
        self.link.tell(channel, Tid::NONE, host.now(), &Signal::Close(String::new()).encode());
        self.link.close_channel(channel);
    }
}
