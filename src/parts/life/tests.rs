use super::Parting::{Closed, Died};
use super::*;
use crate::Caller;
use crate::parts::rule::Outcome::{self, Publish};

#[test]
fn a_draft_goes_through_its_stages_in_one_order() {
    use Stage::{Ended, InDoubt, Mapped, Open, Queued, Sent};
    use Step::{End, GetBack, Join, LoseAnswer, OutliveHandles, Queue, Send};
    let (steps, doubt) =
        ([Join, OutliveHandles, Queue, Send, GetBack, LoseAnswer, End], Some(InDoubt));
    for (stage, next) in [
        (Open, [Some(Open), Some(Mapped), Some(Queued), None, None, None, Some(Ended)]),
        (Mapped, [Some(Open), None, Some(Queued), None, None, None, Some(Ended)]),
        (Queued, [Some(Open), None, None, Some(Sent), None, None, Some(Ended)]),
        (Sent, [None, None, None, None, Some(Queued), doubt, Some(Ended)]),
        (InDoubt, [None, None, None, doubt, doubt, doubt, Some(Ended)]),
        (Ended, [None; 7]),
    ] {
        assert_eq!(steps.map(|step| stage.after(step)), next, "{stage:?}");
    }
}

/// Plays a story of two handles, `a` and `b`. In upper case, the handle appends.
fn outcome_of(story: &str) -> Outcome {
    let mut life = Life::default();
    let mut writers = [0, 1].map(|key| Writer::new(key, Caller::current().process));
    for event in story.split(", ") {
        let (name, what) = event.split_once(' ').unwrap();
        let writer = &mut writers[usize::from(name.eq_ignore_ascii_case("b"))];
        writer.appends = name != name.to_lowercase();
        match what {
            "writes" => {
                life.note_change();
                life.note_writer(writer);
            }
            "empties" => {
                life.note_open(true);
                life.note_writer(writer);
            }
            "closes" => life.note_parting(writer, Holder::Opener, Closed),
            "dies" => life.note_parting(writer, Holder::Opener, Died),
            "heir closes" => life.note_parting(writer, Holder::Heir, Closed),
            "heir dies" => life.note_parting(writer, Holder::Heir, Died),
            _ => panic!("{event}"),
        }
    }
    life.evidence().outcome()
}

#[test]
fn what_handles_report_becomes_the_evidence() {
    for (story, is_published) in [
        ("a writes, a closes, a heir dies", true),
        ("a writes, a heir dies, a writes, a closes", true),
        ("a writes, a closes, a writes, a closes, a heir dies", true),
        ("a writes, a closes, a writes, a heir closes", true),
        ("a writes, a closes, a writes, a heir dies", false),
        ("a closes, a writes, a heir dies", false),
        ("a writes, a closes, a dies", false),
        ("a writes, a dies, a writes, a heir closes", false),
        ("a dies, a writes, a heir closes", false),
        // One that has written nothing decides nothing.
        ("b writes, b closes, a dies", true),
        ("a writes, a closes, a writes, a heir closes, b dies", true),
        ("B writes, B dies, a closes", false),
        // Nor does one of several that append, unless it is the opener or the last.
        ("A writes, B writes, B dies, A closes", true),
        ("A writes, B writes, A closes, B dies", true),
        ("A writes, A closes, B writes, B dies", false),
        ("A writes, B writes, A dies, B closes", false),
        ("a writes, b writes, b dies, a closes", false),
        // A job that is run again makes up for the one that was killed.
        ("a writes, a dies, b empties, b writes, b closes, a heir dies", true),
        ("a writes, b empties, b dies, a closes", false),
    ] {
        assert_eq!(outcome_of(story) == Publish, is_published, "{story}");
    }
}

#[test]
fn a_failed_write_is_made_good_only_by_repeating_it() {
    for (offset, data, is_mended) in [
        (100, &b"rows and more"[..], true),
        (100, b"ro", true),
        (98, b"..rows", true),
        (100, b"footer", false),
        (0, b"header", false),
        (104, b"rows", false),
        (100, b"", false),
    ] {
        let mut life = Life::default();
        life.note_failure(Shortfall::of_write(100, b"rows"));
        life.note_write(offset, data.len() as u64, Some(data));
        assert_eq!(life.is_cut_short(), !is_mended, "{data:?} at {offset}");
    }
}
