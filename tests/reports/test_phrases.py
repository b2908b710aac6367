from fwdesign.reports.phrases import bound_text


def test_a_printed_bound_is_rounded_down():
    assert [bound_text(b) for b in (0.99999999, 0.87659, 0.0)] == [
        "0.9999999899",
        "0.8765",
        "0.0000",
    ]
