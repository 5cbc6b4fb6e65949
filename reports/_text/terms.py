from covrank.reports._text.wording import AGAINST_BENCHMARK as AGAINST_BENCHMARK
