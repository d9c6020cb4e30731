use super::Cause::{DaemonDied, Displaced, Removed, WriteFailed, WriterDied};
use super::Outcome::{Forget, Publish, SetAside};
use super::Parting::{Closed, Died};
use super::*;

const OPENERS: [Opener; 5] =
    [Opener::Unheard, Opener::LetGo, Opener::HandedOn, Opener::Died, Opener::Lost];

/// Every combination of how the writers have ended, whether a write has failed, and the promise.
fn all_endings() -> impl Iterator<Item = Evidence> {
    (0..120).map(|n: usize| Evidence {
        writers: Testimony {
            opener: OPENERS[n % 5],
            last_holder: [Closed, Died][n / 5 % 2],
            editors: [Closed, Died][n / 10 % 2],
        },
        is_short: n / 20 % 2 == 1,
        promise: [Promise::Nothing, Promise::Synced, Promise::Secured][n / 40],
        ..Evidence::default()
    })
}

#[test]
fn the_opener_decides() {
    for (opener, last_holder, editors, is_short, outcome) in [
        (Opener::Unheard, Closed, Closed, false, Publish),
        (Opener::Unheard, Died, Closed, false, Publish),
        (Opener::LetGo, Closed, Closed, false, Publish),
        (Opener::LetGo, Died, Closed, false, Publish),
        (Opener::HandedOn, Closed, Closed, false, Publish),
        (Opener::HandedOn, Died, Closed, false, SetAside(WriterDied)),
        (Opener::Died, Closed, Closed, false, SetAside(WriterDied)),
        (Opener::Died, Died, Closed, false, SetAside(WriterDied)),
        (Opener::Lost, Closed, Closed, false, SetAside(DaemonDied)),
        (Opener::LetGo, Closed, Died, false, SetAside(WriterDied)),
        (Opener::Unheard, Closed, Closed, true, SetAside(WriteFailed)),
        (Opener::LetGo, Died, Closed, true, SetAside(WriteFailed)),
        (Opener::Died, Died, Closed, true, SetAside(WriterDied)),
    ] {
        let writers = Testimony { opener, last_holder, editors };
        let evidence = Evidence { writers, is_short, ..Evidence::default() };
        assert_eq!(evidence.outcome(), outcome, "{evidence:?}");
    }
}

#[test]
fn what_has_been_synced_is_published_however_it_ends() {
    for evidence in all_endings().filter(|it| it.promise != Promise::Nothing) {
        assert_eq!(evidence.outcome(), Publish, "{evidence:?}");
    }
}

#[test]
fn what_has_been_shown_is_published_however_its_writers_end() {
    for evidence in all_endings().map(|it| Evidence { is_shown: true, ..it }) {
        assert_eq!(evidence.outcome(), Publish, "{evidence:?}");
    }
}

#[test]
fn a_draft_without_a_place_ends_alike_whatever_its_writers_did() {
    for (place, outcome) in [
        (Place::Nameless, Forget),
        (Place::TakenFromAppender, SetAside(Removed)),
        (Place::TakenFromHeir, SetAside(Removed)),
        (Place::Displaced, SetAside(Displaced)),
    ] {
        for evidence in all_endings().map(|it| Evidence { place, ..it }) {
            assert_eq!(evidence.outcome(), outcome, "{evidence:?}");
        }
    }
}

#[test]
fn only_new_bytes_are_set_aside() {
    for evidence in all_endings() {
        let of_metadata = if evidence.outcome() == Publish { Publish } else { Forget };
        assert_eq!(Evidence { news: News::Metadata, ..evidence }.outcome(), of_metadata);
        assert_eq!(Evidence { news: News::Nothing, ..evidence }.outcome(), Forget);
    }
}
