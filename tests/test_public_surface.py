from public_surface import present, promised


def test_no_public_name_flag_or_default_is_removed_or_changed():
    gone = sorted(promised() - present())
    assert not gone, "users' scripts rely on these; put them back:\n" + "\n".join(gone)


def test_every_public_name_and_flag_is_listed():
    new = sorted(present() - promised())
    assert not new, "to promise these too, run `./run python tests/support/public_surface.py`:\n" + "\n".join(new)
