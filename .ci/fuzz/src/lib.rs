//! What the plant protocols' targets have in common.

use std::time::Duration;

use protocols::{Message, Protocol, Refusal, UnitId, Variant};
use shared::conversation::{Answer, Conversation};

/// Takes the bytes as a stream, and as a request and its reply.
pub fn exercise(protocols: &[Protocol], input: &[u8]) {
    let [choice, cut, bytes @ ..] = input else { return };
    let protocol = protocols[usize::from(*choice) % protocols.len()];
    let (request, reply) = bytes.split_at(usize::from(*cut).min(bytes.len()));
    judge(protocol, UnitId(0), request, reply);

    let mut conversation = Conversation::new(protocol);
    for segment in bytes.chunks(usize::from(*cut) + 1) {
        if conversation.receive(segment, Duration::ZERO, Duration::ZERO).is_err() {
            break;
        }
    }
    let asked: Vec<_> =
        conversation.unanswered().map(|asked| (asked.number, asked.message.clone())).collect();
    for (number, Message { tag, unit, pdu }) in asked {
        judge(protocol, unit, &pdu, reply);
        conversation.answer_at(Duration::ZERO, number, Answer::Refused(Refusal::Denied));

        // What the device is sent must be, to the same parser, exactly what was judged.
        if protocol.dialect().parse(&Variant::STRICT, unit, &pdu).is_ok() && protocol != Protocol::Rtu {
            let (mut device, mut wire) = (protocol.decoder(), Vec::new());
            device.codec.encode(tag, unit, &pdu, &mut wire);
            device.push(&wire);
            assert_eq!(device.next_message().unwrap().map(|message| message.pdu), Some(pdu));
            assert!(!device.is_mid_message());
        }
    }
    conversation.deliver(|_| {});
    assert!(conversation.is_idle());
}

fn judge(protocol: Protocol, unit: UnitId, request: &[u8], reply: &[u8]) {
    let dialect = protocol.dialect();
    let _ = (
        dialect.check_reply_as(&Variant::STRICT, request, reply),
        dialect.error_code(reply),
        dialect.refusal(request, Refusal::Busy),
    );
    let _ = protocol.decoder().codec.reply_tag(1, unit, request);
    if let Ok(account) = dialect.parse(&Variant::STRICT, unit, request) {
        assert!(!account.is_pure_read() || account.writes().next().is_none());
        assert!(
            account.reads().chain(account.writes()).all(|region| region.last <= region.space.last_address())
        );
        let _ = (account.to_string(), dialect.values_read(&account, reply));
    }
}
