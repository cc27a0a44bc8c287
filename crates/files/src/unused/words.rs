//! The words by which a column's values or its heading are known, in lower case.

/// ISO 4217, and what traders write for the offshore yuan and for pence.
pub const CURRENCIES: &str = "aed afn all amd ang aoa ars aud awg azn bam bbd bdt bgn bhd bif bmd bnd bob brl bsd btn \
    bwp byn bzd cad cdf chf clf clp cnh cny cop crc cup cve czk djf dkk dop dzd egp ern etb eur fjd fkp gbp gbx gel ghs \
    gip gmd gnf gtq gyd hkd hnl hrk htg huf idr ils inr iqd irr isk jmd jod jpy kes kgs khr kmf kpw krw kwd kyd kzt lak \
    lbp lkr lrd lsl lyd mad mdl mga mkd mmk mnt mop mru mur mvr mwk mxn myr mzn nad ngn nio nok npr nzd omr pab pen pgk \
    php pkr pln pyg qar rmb ron rsd rub rwf sar sbd scr sdg sek sgd shp sle sos srd ssp stn syp szl thb tjs tmt tnd top \
    try ttd twd tzs uah ugx usd uyu uzs ves vnd vuv wst xaf xcd xof xpf yer zar zmw zwg";
pub const CURRENCY_NAMES: &str = "euro euros dollar dollars yen sterling pound pounds franc francs yuan renminbi won \
    rupee peso krona krone zloty rand";

/// Of a trade's two directions. Which of them loses on default depends on the product.
pub const BUYING: &str = "long lng buy buys bought buyer purchase purchased rec receive receiver kauf achat acheteur \
    compra acquisto longue";
pub const SELLING: &str = "short sht sell sells sold seller sale written pay payer verkauf vente vendeur venta vendita \
    courte";
pub const ABOUT_DIRECTION: &str = "protection prot position risk credit cds cover to";
/// Letters and signs say too little alone, so both of a pair must be there.
pub const DIRECTION_PAIRS: [[&str; 2]; 7] =
    [["l", "s"], ["b", "s"], ["p", "s"], ["p", "r"], ["k", "v"], ["+", "-"], ["1", "-1"]];

// Each of the following holds parts of headings, whose letters and digits are run together.
pub const CURRENCY_HEADINGS: &str = "ccy currenc curncy crncy währung waehrung devise divisa moneda valuta";
pub const DIRECTION_HEADINGS: &str = "side direction buysell longshort";
pub const PRODUCT_HEADINGS: &str = "typ prod instr class kind categ secur asset struct gattung";
pub const MATURITY_HEADINGS: &str = "matur expir tenor end due until final redemp fällig echeance";
pub const RECOVERY_HEADINGS: &str = "recov";
pub const WEIGHT_HEADINGS: &str = "riskweight riskwt";
pub const PARTY_HEADINGS: &str = "issuer counterpart cpty borrower debtor client customer entity company name ticker \
    party parent qualifier emittent kunde schuldner";
/// Many obligors share each value of these.
pub const CLASS_HEADINGS: &str = "desk book portfolio division trader team strategy unit branch sector industry country \
    region bucket grade rating segment class typ kind categ prod instr seniority status stage group pool source tier";
