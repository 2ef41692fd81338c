"""The words that label a row of totals or other statistics, in the commoner languages."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from jmcmc.cli.datafiles.cells import SEPARATOR

# "all" is a pivot table's margin, which may be any statistic; "middle" lies within the values.
_WORDS = {
    "total": "total totals totale totali totaal totalt totaux totales totais subtotal subtotals "
    "subtotale subtotaal sum sums summe summa somme somma suma soma som gesamt gesamtsumme "
    "gesamtergebnis zwischensumme insgesamt ergebnis eindtotaal razem ogółem celkem součet spolu "
    "összesen yhteensä toplam ukupno skupaj jumlah tổng σύνολο итого итог всего сумма всього разом "
    "合計 合计 总计 總計 総計 小計 小计 합계 총계 소계 المجموع الإجمالي",
    "all": "all overall alle tous ensemble todos tutti margin margins combined pooled",
    "mean": "mean means average averages avg mittelwert mittel durchschnitt moyenne media média "
    "promedio gemiddelde medel medelvärde gennemsnit gjennomsnitt keskiarvo średnia průměr átlag "
    "ortalama среднее 平均 平均值 平均値 평균",
    "middle": "median mediana médiane mediaan медиана 中位数 中央値",
    "spread": "std stdev stddev deviation variance standardabweichung stabw varianz écart "
    "desviación desvio deviazione varianza 標準偏差 标准差",
}
# These are often real labels: a state, a direction, a name. They count only beside the others,
# or at the end of a table.
_COMMON_WORDS = {
    "spread": "sd se sem var stderr error",
    "min": "min minimum",
    "max": "max maximum",
    "count": "n count anzahl",
    "other": "range iqr cv mode skew skewness kurtosis q1 q3 25% 50% 75%",
}
# These name an observation about as often as a summary: a sector, a currency, a middle grade.
_DOUBTFUL_WORDS = {*_WORDS["all"].split(), "media", "média", "som", "mittel", "medel", "moyenne"}
_KINDS = {
    word: (kind, is_common)
    for is_common, table in ((False, _WORDS), (True, _COMMON_WORDS))
    for kind, words in table.items()
    for word in words.split()
}
_FILLERS = {"grand", "sub", "sous", "general", "général", "geral", "generale", "общий", "column"}
_FILLERS |= {"standard", "st", "dev", "type", "estándar", "padrão", "value", "arithmetic"}
_WORD = re.compile(r"[^\W\d_]+(?:[13]\b)?|\d\d%")
_MOST_WORDS = 5


class SummaryLabel(NamedTuple):
    """What a cell says of its row. ``is_bare`` is false for ``North Total`` or ``Total Recall``."""

    word: str
    kind: str
    is_common: bool
    is_bare: bool

    @property
    def is_sure(self) -> bool:
        """Whether an observation would hardly be called this."""
        return self.is_bare and not self.is_common and self.word not in _DOUBTFUL_WORDS


def _words(text: str) -> list[str]:
    text = unicodedata.normalize("NFC", text).lower()
    return _WORD.findall(text.replace("s.d.", "sd").replace("s.e.", "se").replace("st. dev", "std"))


@lru_cache(maxsize=4096)
def summary_label(cell: str) -> SummaryLabel | None:
    """The meaning of a cell that names a statistic."""
    words = _words(cell)
    known = [word for word in words if word in _KINDS]
    if not known or len(words) > _MOST_WORDS:
        return None
    word = min(known, key=lambda word: _KINDS[word][1])
    kind, is_common = _KINDS[word]
    is_bare = set(words) <= {*known, *_FILLERS} and not re.search(
        r"\d", cell.lower().replace(word, "")
    )
    return SummaryLabel(word, kind, is_common, is_bare) if is_bare or not is_common else None


def labelled_cells(text: str) -> dict[int, SummaryLabel]:
    """The positions of such cells among joined ones."""
    cells = text.split(SEPARATOR)
    distinct = set(cells)
    if _KINDS.keys().isdisjoint(_words(SEPARATOR.join(distinct))):
        return {}
    known = {cell: label for cell in distinct if (label := summary_label(cell))}
    return {at: known[cell] for at, cell in enumerate(cells) if cell in known}
