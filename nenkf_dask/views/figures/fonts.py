"""Find fonts for the characters that Matplotlib's own lacks, such as Chinese ones in a user's names."""

from contextlib import suppress

from matplotlib import font_manager

_OWN_FONT = "DejaVu Sans"


def fonts_for(text: str) -> tuple[list[str], set[str]]:
    """Find the font families that a text needs, with Matplotlib's first, and the characters that none has."""
    families = [_OWN_FONT]
    lacking = _lacking_in(font_manager.findfont(_OWN_FONT), set("".join(text.split())))
    known = {font.fname for font in font_manager.fontManager.ttflist}
    for file in sorted(font_manager.findSystemFonts()) if lacking else ():
        with suppress(OSError, RuntimeError):  # FreeType cannot read every font.
            still_lacking = _lacking_in(file, lacking)
            if still_lacking != lacking:
                if file not in known:  # It was installed after Matplotlib made its list.
                    font_manager.fontManager.addfont(file)
                families.append(font_manager.get_font(file).family_name)
                lacking = still_lacking
    return families, lacking


def _lacking_in(file: str, characters: set[str]) -> set[str]:
    font = font_manager.get_font(file)
    return {character for character in characters if not font.get_char_index(ord(character))}
