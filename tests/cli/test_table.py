from otbr_srpl.cli.table import table


def test_columns_line_up_with_wide_and_combining_characters():
    assert table([("灯", "a"), ("e\u0301", "b"), ("xyz", "c")]) == ["灯   a", "e\u0301    b", "xyz  c"]
