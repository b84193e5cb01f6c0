"""The words that column titles use, in lower case and without accents. `titles` has the rules for them."""


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


def _lookup(**groups: str) -> dict[str, str]:
    return {word: key for key, words in groups.items() for word in words.split()}


# For each quantity, its complete names without spaces. The first string has the best rank.
NAMES = {
    "time": (
        "testtime totaltime cumulativetime elapsedtime timeelapsed runtime progtime programtime testzeit "
        "totaltesttime testduration test 总时间 测试时间",
        "time t elapsed zeit temps tiempo tempo tid tijd czas cycsecs 时间 時間 время",
        "timestamp datetime dateandtime dpttime unixtime unix epoch utc timeutc realtime absolutetime "
        "systemtime localtime zeitstempel uhrzeit timeofday clock horodate horodatage "
        "lastchanged lastupdated 绝对时间",
        "date datum fecha day hora heure stunde uur hourending 日期",
        "steptime tstep relativetime",
    ),
    "current": (
        "current i curr cur strom stromstarke courant corriente corrente ibat ibatt icell im 电流 電流 ток",
    ),
    "voltage": (
        "voltage u volt spannung tension tensione voltaje potential ecell vbat vbatt ubat ubatt "
        "vcell ucell 电压 電圧 напряжение",
        "v ewe vt vf",
    ),
    "power": ("power p pwr leistung puissance potencia potenza pbat pbatt 功率 電力 мощность", "load demand"),
    "speed": ("speed velocity vel geschwindigkeit vitesse velocidad velocita 速度 车速", "v cyc targetspeed"),
    "temperature": (
        "temperature temp temperatur temperatura tcell tbat tbatt tsurf 温度 температура",
        "t t1 temp1 temperature1 temperaturet1 auxtemperature auxtemperature1 logtemp001",
        "aux aux1 t2 temperaturet2 temperature2",
        "ambienttemperature temperatureambient chambertemperature chambertemp ambienttemp tamb",
    ),
    "ah": ("ah ahaccu netcapacity netcharge qqo", "capacity cap amphr amphours 容量"),
    "frequency": ("frequency freq frequenz frequence f",),
    "state": ("state md mode status steptype stepname command stepmode direction zustand 状态 工步类型",),
}

# NEUTRAL words do not change a name's meaning. FOREIGN words make it another quantity.
NEUTRAL = _set("""battery batt bat cell pack measured meas actual terminal load dc vehicle veh total net
    surface active electric electrical grid system demand value mean avg average hv""")
FOREIGN = _set("""max min maximum minimum limit set setpoint sp range aux nominal rated control start end
    oneset onset cutoff step cycle density reactive apparent factor error delta d dt dv dq di rate ocv open
    ref reference target predicted link wind fan motor engine rotor index id number count counter energy
    remaining rem std spec specific amplitude peak rms chg dchg vmax vmin tmax tmin cpu interval period
    duration""")

BATTERY = _set("battery batt bat pack cell bms dc hv charge discharge")
ENERGY = _set("energy energie energia")
NOT_ENERGY = _set("""max min maximum minimum limit nominal rated reactive apparent remaining capacity stored
    soc spec specific density price cost rate preis prix precio prijs eur gbp usd ct cent cents co2""")
COUNTER = _set("""counter cumulative cumulated accumulated accum kumuliert lifetime today index odometer
    zahlerstand meterstand stand""")
# A "total" may be over time or over phases, and a "reading" is usually a counter's. Neither is proof.
LIKELY_COUNTER = _set("total reading register meter sum daily")
INTERVAL = _set("interval hourly delta")

# Where a power or an energy flows. If a title names several flows, the first in this list counts.
FLOWS = _lookup(
    export="export exported einspeisung netzeinspeisung injectie injection teruglevering returned received "
    "feedin togrid sold vertida excedente excedentes immessa",
    intake="import imported bezug netzbezug afname levering offtake purchased delivered fromgrid soutirage "
    "soutiree prelevata",
    discharge="discharge discharging discharged entladung",
    charge="charge charging charged ladung",
    solar="pv solar production produced generation generated yield erzeugung ertrag opwek generada",
    home="consumption consumed usage verbrauch verbruik consumo consommation forbruk home house household",
    grid="grid netz",
)
TARIFFS = _set("""t1 t2 t3 t4 tariff tarif tarief tariff1 tariff2 ht nt hp hc peak off offpeak shoulder day
    night dag nacht normal normaal dal low high""")
# PLACES tell one meter from another, although they are listed above. FILLERS never do.
PLACES = _set("battery batt bat net home house household pv solar")
FILLERS = _set("to from feed in of the and de per power current")

EDGES = _lookup(
    start="start starting begin beginning beginn from von ab van debut desde inicio",
    end="end ending ende to until bis tot fin hasta",
)
TIME_WORDS = _set("""time date datetime timestamp interval period read reading local utc at and of de datum
    zeit uhrzeit zeitstempel tijd tijdstip heure hora fecha""")

# Complete titles of columns that hold no quantity: the parts of a date, and the columns of a long-format
# table.
ROLES = _lookup(
    year="year jahr annee ano",
    month="month monat mois mes",
    day="day tag jour dia",
    hour="hour hr hourofday hourending hourbeginning he hora heure stunde uur ora",
    minute="minute minuto",
    series="entityid statisticid sensor register channel meter meterid",
    kind="type readtype readingtype direction flowdirection",
    value="value readvalue state volume quantity valeur wert messwert waarde valor",
    unit="unit units uom unitofmeasure unitofmeasurement einheit eenheid unite unidad",
)
