"""Whether the name of a column says that a 1 in it is a packet that was lost, or one that arrived."""

from filterbed.inputs.tables.column_names import column_key, words_in

# Anywhere in a name. They also make a column the default of a loss trace.
LOST = ("lost", "loss", "drop")
ARRIVED = ("delivered", "received", "arrived", "success")
# Only as whole words.
_FURTHER_LOST = {"missed", "missing", "timeout", "nack", "corrupt", "corrupted", "duplicate", "duplicated", "dup"}
_FURTHER_ARRIVED = {"ok", "ack", "acked", "recv", "rcvd", "valid"}
_FAILURES = {"fail", "failed", "failure", "error", "err"}
_NEGATIONS = ("not", "non", "no", "un", "never")


def what_one_means(name: str) -> str | None:
    """Either lost or arrived; None if the name says both, or neither."""
    key, words = column_key(name), set(words_in(name))
    stems_of_loss = [stem for stem in LOST if stem in key] + list(words & _FURTHER_LOST)
    stems_of_arrival = [stem for stem in ARRIVED if stem in key] + list(words & _FURTHER_ARRIVED)
    if words & _FAILURES:
        return None if words.intersection(_NEGATIONS) else "lost"
    if bool(stems_of_loss) == bool(stems_of_arrival):
        return None
    stem = (stems_of_loss or stems_of_arrival)[0]
    # Not in `run_lost` or `seq_no_lost`.
    own_words = [word for word in words_in(name) if stem in word]
    is_negated = bool(words & {"not", "non", "never"}) or key.startswith(f"no{stem}") or f"{stem}less" in key
    is_negated |= any(word.startswith(negation + stem) for word in own_words for negation in _NEGATIONS)
    if bool(stems_of_loss) != is_negated:
        return "lost"
    return "arrived"
