"""What column names mean, in the main European languages."""

import re
import unicodedata
from functools import lru_cache


@lru_cache(maxsize=2**14)
def plain(text: str) -> str:
    """Lower-case words without accents or punctuation."""
    letters = unicodedata.normalize("NFKD", text.casefold().replace("ł", "l").replace("ø", "o"))
    if not letters.isascii():
        letters = "".join(c for c in letters if not unicodedata.combining(c))
    return " ".join(re.findall(r"[^\W_]+", letters))


def _words(text: str) -> frozenset[str]:
    return frozenset(plain(word).replace(" ", "") for word in text.split(","))


ADJUSTED, CLOSE, PRICE, OTHER, VOLUME = range(5)  # the first three are prices, best first

_FIELDS = {
    ADJUSTED: _words(
        "adj close, adjusted close, adjusted, close adj, close adjusted, adj price, adjusted price,"
        "adjusted closing price, adj closing price, adj schluss, adj schlusskurs, ber schluss,"
        "bereinigter schlusskurs, schlusskurs bereinigt, angepasster schlusskurs, clôture ajustée,"
        "cours ajusté, cours de clôture ajusté, cierre ajustado, precio de cierre ajustado,"
        "chiusura aggiustata, chiusura rettificata, chiusura adj, fechamento ajustado,"
        "fecho ajustado, aangepaste slotkoers, aangepast slot, skorygowane zamknięcie,"
        "zamknięcie skorygowane, justerad stängningskurs"
    ),
    CLOSE: _words(
        "close, closing, close price, closing price, close last, last, last price, px last, settle,"
        "schluss, schlusskurs, letzter, zuletzt, clôture, cours de clôture, fermeture, dernier,"
        "cierre, precio de cierre, último, chiusura, prezzo di chiusura, fechamento, fecho, slot,"
        "slotkoers, laatste, zamknięcie, kurs zamknięcia, ostatnio, stängning, stängningskurs,"
        "slutkurs, senaste, lukkekurs, sluttkurs, päätöskurssi, závěr, záró, закрытие"
    ),
    PRICE: _words(
        "price, prc, nav, value, kurs, preis, cours, prix, precio, prezzo, preço, koers, cena"
    ),
    OTHER: _words(
        "open, high, low, open price, high price, low price, opening price, adj open, adj high,"
        "adj low, px open, px high, px low, change, chg, prev close, previous close, vwap,"
        "dividends,"
        "stock splits, capital gains, open int, erster, eröffnung, eröffnungskurs, hoch, tief,"
        "höchst, tiefst, tageshoch, tagestief, ouv, ouverture, haut, bas, plus haut, plus bas,"
        "variation, apertura, máximo, mínimo, máx, mín, massimo, abertura, máxima, mínima, var,"
        "opening, hoog, laag, otwarcie, najwyższy, najniższy, zmiana, öppning, högst, lägst"
    ),
    VOLUME: _words(
        "volume, vol, adj volume, px volume, total volume, volume traded, traded volume, turnover,"
        "shares traded, volumen, umsatz, stück, stücke, volumi, wolumen, obrót, volym, omzet, объём"
    ),
}
_DATES = _words(
    "date, dates, datetime, time, timestamp, day, trade date, trading date, observation date,"
    "datum, data, fecha, dato, jour, tag, päivämäärä, дата"
)
_LABELS = _words(
    "ticker, symbol, series, stock, name, code, id, isin, ric, wkn, permno, asset, instrument,"
    "security, company, symbole, simbolo, titre, titolo, aktie, valeur, walor"
)
_UNIT = re.compile(
    r"[(\[].*?[)\]]|\b(in )?(EUR|USD|GBP|CHF|PLN|SEK|NOK|DKK)\b|^\d\. ", re.IGNORECASE
)


def _key(name: str) -> str:
    return plain(name).replace(" ", "")


@lru_cache(maxsize=2**14)
def field(name: str) -> int | None:
    """Tell which field of a price table a name stands for, if any."""
    keys = _key(name), _key(_UNIT.sub("", name))
    return next((kind for key in keys for kind, words in _FIELDS.items() if key in words), None)


def split_field(name: str) -> tuple[str, str] | None:
    """Split a name such as ``AAPL.Close`` or ``Adj Close AAPL`` into its series and its field."""
    marks = [m.span() for m in re.finditer(r"[ ._:|-]+", name)][:8]
    pairs = [(name[:a], name[b:]) for a, b in marks] + [
        (name[b:], name[:a]) for a, b in marks[::-1]
    ]
    return next((pair for pair in pairs if pair[0] and field(pair[1]) is not None), None)


def names_dates(name: object) -> bool:
    return _key(str(name)) in _DATES


def names_series(name: str) -> bool:
    return _key(name) in _LABELS
