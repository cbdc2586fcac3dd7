from importlib import resources

from sip_control.page import site


def test_files_are_served_with_every_line_of_code_and_in_its_place():
    for file in (resources.files("sip_control.page") / "static").iterdir():
        written, served = file.read_text().split("\n"), site.files()[file.name].decode().split("\n")
        is_in_comment = False
        for line, sent in zip(map(str.strip, written), served, strict=True):
            is_in_comment |= line.startswith("/*")
            assert sent == ("" if is_in_comment or line.startswith("//") else line)
            is_in_comment &= not line.endswith("*/")
