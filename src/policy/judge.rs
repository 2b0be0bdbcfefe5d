//! Puts a request to a policy, with the same three calls that the gateway makes.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use files::{Name, Network};
use policy::{Client, Denial, Mac, Origin, Policy, WriteRates};
use protocols::{Account, Embedded, Level, Protocol, UnitId, Variant};
use server_gw::Device;

pub(super) struct Question<'a> {
    policy: &'a Policy,
    client: &'a Client,
    origin: Origin,
    device: &'a Name,
    settings: Option<&'a Device>,
    unit: UnitId,
    account: &'a Account,
    embedded: Vec<Embedded>,
}

/// What is not given is taken to be as the policy wants it.
pub(super) fn origin_for(client: &Client, address: Option<IpAddr>, mac: Option<Mac>) -> Origin {
    let allowed = client.from.iter().flatten().next().map(Network::first);
    Origin {
        address: address.or(allowed).unwrap_or(Ipv4Addr::UNSPECIFIED.into()),
        mac: mac.or(client.macs.iter().flatten().next().copied()),
    }
}

impl<'a> Question<'a> {
    /// `pdu` is empty where the bytes are not known.
    pub(super) fn new(
        (policy, client, origin): (&'a Policy, &'a Client, Origin),
        (device, settings): (&'a Name, Option<&'a Device>),
        unit: UnitId,
        account: &'a Account,
        (protocol, pdu): (Protocol, &[u8]),
    ) -> Self {
        let embedded = match settings {
            _ if pdu.is_empty() || protocol.is_text() => Vec::new(),
            Some(settings) => settings.embedded(unit, pdu, account.is_pure_read()),
            None => protocol.dialect().embedded(&Variant::STRICT, unit, pdu),
        };
        Self { policy, client, origin, device, settings, unit, account, embedded }
    }

    /// `None` if it is allowed. Else the denial, and whether monitor mode sets it aside.
    pub(super) fn ask(
        &self,
        level: Level,
        meter: Option<(&mut WriteRates, Duration)>,
    ) -> Option<(Denial, bool)> {
        let known_as = |unit| self.settings.map_or(Some(unit), |settings| settings.policy_unit(unit));
        let granted = (self.policy.identify(&self.client.name, level, self.origin))
            .and_then(|acting| acting.coarse(self.device, self.unit))
            .map(|coarse| match self.settings {
                Some(settings) => coarse.on_variant(settings.variant()),
                None => coarse,
            })
            .and_then(|coarse| coarse.fine_with(self.account, &self.embedded, known_as, meter));
        match granted {
            Ok(granted) => granted.waived().map(|denial| (denial.clone(), true)),
            Err(denial) => Some((denial, false)),
        }
    }

    pub(super) fn roles_that_allow(&self) -> impl Iterator<Item = (&Level, &Name)> {
        self.client.roles.iter().filter(|(level, _)| self.ask(**level, None).is_none())
    }

    /// The lines of the policy that decide it.
    pub(super) fn lines(&self, level: Level, denial: Option<&Denial>) -> Vec<(usize, &'static str)> {
        let Ok(acting) = self.policy.identify(&self.client.name, level, self.origin) else {
            return vec![(self.client.line, "the client")];
        };
        let role = acting.role().line;
        let rules = acting.coarse(self.device, self.unit).map(|coarse| coarse.rule_lines(self.account));
        let rules = rules.unwrap_or_default().into_iter();
        match denial.map(Denial::limit_line) {
            None => rules.map(|line| (line, "the rule that allows it")).collect(),
            Some(Some(limit)) => vec![(limit, "the limit")],
            Some(None) => [(role, "the role")]
                .into_iter()
                .chain(rules.map(|line| (line, "a rule that covers only part of it")))
                .collect(),
        }
    }
}
