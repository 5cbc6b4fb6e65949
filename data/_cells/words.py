"""The words that headers use, in the languages of the large markets."""

import enum
import functools
import re
import unicodedata


class Role(enum.IntEnum):
    """What a field holds, the best source of returns first."""

    ADJUSTED = 0  # a price adjusted for splits and dividends
    TOTAL_RETURN = 1
    CLOSE = 2
    VALUE = 3  # a price or a return
    PRICE_RETURN = 4
    OTHER = 5


@functools.lru_cache(maxsize=2**16)
def key(label: str) -> str:
    """A label without case, accents, punctuation, numbering or a remark in brackets."""
    label = re.sub(r"^\d\.\s|(?<=[a-z])\.\d+$|(?<=\w)\s*[(\[][^%]*[)\]]$", "", label.strip())
    return re.sub(r"[^\w%]|_", "", plain(label))


def plain(text: str) -> str:
    """Lower case without accents."""
    letters = unicodedata.normalize("NFKD", text.casefold().replace("ł", "l").replace("ı", "i"))
    return unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", letters))


def _keys(words: str) -> tuple[str, ...]:
    return tuple(map(key, words.split()))


DATES = _keys(
    "date dates datum data fecha dato tarih päivämäärä дата 日期 日付 交易日期 날짜 일자 datetime "
    "timestamp tradedate tradingdate pricedate datadate caldt dlycaldt mthcaldt observationdate "
    "trddt trdmnt 年月日 日時 交易月份 "
    "sasdate dt yyyymmdd yyyymm yearmonth period time zeit day week month year"
)
CALENDAR = _keys("year quarter month week day weekday dayofweek dow time hour zeit uhrzeit heure")
ROW_NUMBERS = _keys("index idx row rowid obs id n no nr t unnamed0 level0")
# The ones that name an asset best come first.
ASSETS = _keys(
    "permno ticker tickers symbol symbols tic ric asset assets security instrument stock code "
    "stkcd indexcd 证券代码 證券代號 銘柄コード "
    "tscode stockcode securitiescode isin sedol cusip gvkey secid assetid securityid id permco "
    "crspfundno identifier wkn name company fund index 代码 股票代码 コード 종목코드"
)
STYLES = ("value", "low", "high")  # fields that are also the names of portfolios
FIELD_NAMES = _keys("field fields variable attribute item datatype metric")
CURRENCIES = re.findall(
    r"\w+",
    "USD EUR GBP GBp GBX JPY CHF CAD AUD NZD SEK NOK DKK PLN CZK HUF CNY RMB HKD SGD KRW TWD INR "
    "BRL MXN ZAR TRY RUB ILS",
)
CURRENCY_NAMES = _keys(
    "currency currencycode isocurrency quotecurrency tradingcurrency localcurrency pricecurrency "
    "ccy cur curr crncy curcd curcdd curcdm isocur pcur währung devise moneda valuta 币种 通貨"
)
# Compustat's and CRSP's: a price over the first and times the second is a total-return index.
SPLIT_FACTORS = _keys("ajexdi ajexm ajpm cfacpr dlycumfacpr mthcumfacpr")
DIVIDEND_FACTORS = _keys("trfd trfm")
# With the return that each completes.
DELISTING_RETURNS = {"dlret": "ret", "delistingreturn": "ret", "dlretx": "retx"}
# Vendors differ on whether a close already has these, and on which way a factor goes.
ADJUSTMENTS = _keys(
    "adjfactor adjustmentfactor adjustfactor cumadjfactor splitfactor splitratio splitcoefficient "
    "split splits dividend dividends dividendamount exdividend divcash divd divamt 复权因子"
)

_FIELDS = {
    Role.ADJUSTED: (
        "adjusted adjprcwd adjprcnd tri ri trindex clôtureajustée cierreajustado adjschluss "
        "調整後終値"
    ),
    Role.TOTAL_RETURN: (
        "trt1m rendite gesamtrendite rendement rendementtotal retorno retornototal 收益率 "
        "dret mret dretwd wretwd mretwd yretwd retindex"
    ),
    Role.CLOSE: (
        "close closing closelast last price prices prc dlyprc mthprc dlyclose prccd prccm nav px "
        "priceindex unadjustedprice unadjustedclose "
        "navpershare dnav mnav settle clsprc wclsprc mclsprc yclsprc clsindex 日收盘价 "
        "settlement trdprc1 schlusskurs schluss kurs letzter zuletzt clôture dernier cours "
        "cierre último precio fechamento chiusura prezzo slot slotkoers laatste stängningskurs "
        "slutkurs senaste zamknięcie ostatnio kapanış şimdi цена закрытие "
        "收盘 收盘价 收盤價 終値 종가"
    ),
    Role.VALUE: "value val wert valeur valor",
    Role.PRICE_RETURN: (
        "retx dlyretx mthretx change% %change chg% %chg pctchange pctchg changepercent "
        "percentchange chgpct1d var% variation% 涨跌幅 dretnd wretnd mretnd yretnd"
    ),
    Role.OTHER: (
        "open opening high low volume vol openint openinterest bid ask bidlo askhi vwap change chg "
        "stocksplits capitalgains turnover trades prevclose preclose previousclose marketvalue "
        "unadjustedvolume marketcap shrout shares currency exchange per amount turnoverbyvolume "
        "turnoverbyvalue numberofshares dividendyield "
        "sharesoutstanding mtna exdividends opnprc hiprc loprc dnshrtrd dnvaltrd dsmvosd dsmvtll "
        "前收盘 涨跌额 换手率 成交金额 总市值 流通市值 開盤價 最高價 最低價 成交股數 "
        "erster eröffnung eröffn hoch tief volumen umsatz stücke ouverture ouv plushaut plusbas "
        "apertura abertura máximo mínimo máxima mínima massimo minimo hoog laag otwarcie "
        "najwyższy najniższy wolumen откр макс мин объём 开盘 开盘价 最高 最高价 最低 最低价 "
        "成交量 成交额 始値 高値 安値 出来高 시가 고가 저가 거래량"
    ),
}
_ROLES = {word: role for role, words in _FIELDS.items() for word in _keys(words)}
_ROLES |= dict.fromkeys(
    [*SPLIT_FACTORS, *DIVIDEND_FACTORS, *DELISTING_RETURNS, *ADJUSTMENTS], Role.OTHER
)
_DATASTREAM_CODES = dict.fromkeys(["P", "PI", "UP"], Role.CLOSE)
_DATASTREAM_CODES |= dict.fromkeys(["MV", "VO", "NOSH", "DY", "PO", "PH", "PL"], Role.OTHER)

_RETURN = "(?:ret|rets|returns?)"
_ANY = (
    "(?:daily|dly|weekly|monthly|mth|daytoday|1(?:[dwm]|day|week|month)|simple|log|stock"
    "|shareholder|holdingperiod|gross|net|adj|adjusted|pct|percent|%"
    "|(?:incl|including|with)?(?:dvds|divs?|dividends?))*"
)
_TOTAL = f"(?:tr)?{_ANY}(?:tot(?:al)?{_ANY}(?:{_RETURN}|rtns?)|{_RETURN}tot(?:al)?)"
_IN_CURRENCY = f"(?:(?:in)?(?:local|{'|'.join(CURRENCIES).lower()}))?"
_PRICE = "(?:closes?|closing|prices?|px|prc|last|nav)+"
_SPELLINGS = {
    Role.ADJUSTED: re.compile(
        f"(?:{_TOTAL}|{_ANY}{_RETURN}){_ANY}(?:index|ind|idx|level){_ANY}{_IN_CURRENCY}"
        f"|adj(?:usted|ustment)?{_PRICE}|{_PRICE}adj(?:usted)?"
    ),
    Role.TOTAL_RETURN: re.compile(f"{_TOTAL}{_ANY}{_IN_CURRENCY}|{_ANY}{_RETURN}{_ANY}"),
    Role.PRICE_RETURN: re.compile(
        f"{_ANY}(?:price|px|capital){_RETURN}{_ANY}"
        f"|{_ANY}{_RETURN}(?:price|(?:ex|excl|excluding|without)(?:divs?|dividends?))"
    ),
}


@functools.lru_cache(maxsize=2**16)
def role(label: str) -> Role | None:
    """What the field of this name holds; None if the name is no field's."""
    word = key(label)
    with_remark = key(re.sub(r"[(\[]", " ", label))  # Return (ex dividends)
    for spelt in dict.fromkeys([with_remark, word]):
        if spelt in _ROLES:
            return _ROLES[spelt]
        for held, spelling in _SPELLINGS.items():
            if len(spelt) < 50 and spelling.fullmatch(spelt):
                return held
    bare = re.sub(r"^(px|price)|price$", "", word)  # PX_LAST, Close Price
    if bare in _ROLES:
        return _ROLES[bare]
    unadjusted = re.sub(r"^adj(usted)?|adj(usted)?$", "", bare)  # Adj. Open
    return Role.OTHER if _ROLES.get(unadjusted) is Role.OTHER else _DATASTREAM_CODES.get(label)


def may_be_an_asset(label: str) -> bool:
    """Whether a field's name is also a likely ticker or portfolio: LOW, NAV, Value, High."""
    ticker = label.isascii() and label.isupper() and len(label) <= 4
    return ticker or key(label) in STYLES


def names_dates(label: str) -> bool:
    word = key(label)
    return word in DATES or (len(word) < 20 and word.endswith(("date", "datum")))


def is_unit(label: str) -> bool:
    return label in CURRENCIES or key(label) in ("", "%", "percent", "points", "index", "local")
