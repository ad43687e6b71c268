"""What is amiss with a node's translations, for its log and for `skycache check`."""

from skycache.config.cautions import caution, gathering
from skycache.config.language_codes import lack_of
from skycache.node_settings import PortalSettings


def translation_cautions(settings: PortalSettings) -> list[str]:
    if not settings.translations:
        return []
    from skycache.config.translations import usable_translations  # most nodes are spared its memory

    with gathering(quiet=True) as cautions:
        if problem := lack_of(settings.language, [each.code for each in usable_translations(settings.translations)]):
            caution(f"English stands in, since {problem}")
    return cautions
