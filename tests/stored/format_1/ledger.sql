BEGIN TRANSACTION;
CREATE TABLE battgrade_events (
	id INTEGER NOT NULL, 
	module_id TEXT NOT NULL, 
	at TEXT, 
	event TEXT, 
	state TEXT, 
	grade TEXT, 
	run TEXT, 
	pack_serial TEXT, 
	cause TEXT, 
	capacity_ah DOUBLE, 
	PRIMARY KEY (id)
);
INSERT INTO "battgrade_events" VALUES(1,'M001','2026-12-24T12:32:04+00:00','tested','available','A','run',NULL,'A: SOH 92.0 %, no limit missed',2.9447655325598855569e+01);
INSERT INTO "battgrade_events" VALUES(2,'M002','2026-12-24T12:32:04+00:00','tested','available','A','run',NULL,'A: SOH 93.6 %, no limit missed',2.99402620301017030612e+01);
INSERT INTO "battgrade_events" VALUES(3,'M002','2026-12-24T12:32:04+00:00','sold','sold','A',NULL,NULL,'to a customer',2.99402620301017030612e+01);
INSERT INTO "battgrade_events" VALUES(4,'M001','2026-12-24T12:32:08+00:00','built','built','A',NULL,'PACK-000001','Group 1, by the plan plan',2.9447655325598855569e+01);
CREATE TABLE battgrade_grade_tables (
	id INTEGER NOT NULL, 
	grading JSON NOT NULL, 
	PRIMARY KEY (id)
);
CREATE TABLE battgrade_ledger (
	format_version INTEGER NOT NULL
);
INSERT INTO "battgrade_ledger" VALUES(1);
CREATE TABLE battgrade_modules (
	module_id TEXT NOT NULL, 
	state TEXT, 
	grade TEXT, 
	tested_at TEXT, 
	run TEXT, 
	pack_serial TEXT, 
	reason TEXT, 
	module_type TEXT, 
	ratings TEXT, 
	donor TEXT, 
	manufactured TEXT, 
	expires TEXT, 
	soh_source TEXT, 
	resistance_source TEXT, 
	notes TEXT, 
	ranking TEXT, 
	status TEXT, 
	capacity_ah DOUBLE, 
	counted_ah DOUBLE, 
	soh_pct DOUBLE, 
	soc_pct DOUBLE, 
	resistance_ohm DOUBLE, 
	ocv_v DOUBLE, 
	v_min DOUBLE, 
	self_discharge_mv_per_day DOUBLE, 
	remaining_cycles DOUBLE, 
	recall BOOLEAN, 
	simulated BOOLEAN, 
	marks JSON NOT NULL, 
	PRIMARY KEY (module_id)
);
INSERT INTO "battgrade_modules" VALUES('M001','built','A','2026-12-21T17:24:47+00:00','run','PACK-000001','A: SOH 92.0 %, no limit missed','Pouch cell, 32 Ah','32 Ah, 3 to 4.2 V, 1S',NULL,NULL,NULL,'measured','pulse',NULL,'A
B
C','graded',2.9447655325598855569e+01,2.9447655325598855569e+01,9.20239228924964294299e+01,NULL,2.90452018969775561246e-03,NULL,3.0,-1.84619140624953104179e-02,NULL,NULL,1,'{"hold": null, "gone": null, "pack_serial": "PACK-000001", "table_id": null, "table_results": 0, "outdated": [], "used_at": [1798115528.7659729]}');
INSERT INTO "battgrade_modules" VALUES('M002','sold','A','2026-12-21T17:24:47+00:00','run',NULL,'A: SOH 93.6 %, no limit missed','Pouch cell, 32 Ah','32 Ah, 3 to 4.2 V, 1S',NULL,NULL,NULL,'measured','pulse',NULL,'A
B
C','graded',2.99402620301017030612e+01,2.99402620301017030612e+01,9.35633188440678225088e+01,2.09931003387544095066e+01,2.73213060645790574432e-03,3.56866321471999814463e+00,3.0,1.31713867187510658141e-01,NULL,NULL,1,'{"hold": null, "gone": "sold", "pack_serial": null, "table_id": null, "table_results": 0, "outdated": [], "used_at": []}');
CREATE TABLE battgrade_packs (
	serial TEXT NOT NULL, 
	"plan" TEXT NOT NULL, 
	pack INTEGER NOT NULL, 
	built_at TEXT NOT NULL, 
	dismantled_at TEXT, 
	contents JSON NOT NULL, 
	PRIMARY KEY (serial)
);
INSERT INTO "battgrade_packs" VALUES('PACK-000001','ea065f68110b6247ed18dcd47e43c0b8bb8f301f55521f81208bd08d354910a4',1,'2026-12-24T12:32:08+00:00',NULL,'{"series": 1, "parallel": 1, "module": {"name": "Pouch cell, 32 Ah", "rated_ah": 32.0, "v_min": 3.0, "v_max": 4.2, "series": 1, "resistance_ohm": null, "ocv": null, "alpha": null, "beta": null}, "simulated": true, "columns": {"module_id": "String", "status": "String", "grade": "String", "reason": "String", "capacity_ah": "Float64", "energy_wh": "Float64", "soh_pct": "Float64", "soh_low_pct": "Float64", "soh_high_pct": "Float64", "soh_source": "String", "resistance_ohm": "Float64", "ocv_v": "Float64", "soc_pct": "Float64", "channel_hours": "Float64", "capacity_low_ah": "Float64", "capacity_high_ah": "Float64", "test_c_rate": "Float64", "temperature_c": "Float64", "resistance_source": "String", "resistance_ratio": "Float64", "ocv_low_v": "Float64", "ocv_high_v": "Float64", "arrival_ocv_v": "Float64", "soc_low_pct": "Float64", "soc_high_pct": "Float64", "soc_source": "String", "imbalance_mv": "Float64", "weakest_cell": "Int64", "self_discharge_mv_per_day": "Float64", "appearance": "String", "remaining_cycles": "Float64", "remaining_cycles_low": "Float64", "remaining_cycles_high": "Float64", "estimated_soh_pct": "Float64", "estimated_grade": "String", "audit": "Boolean", "channel_hours_saved": "Float64", "channel": "String", "tested_at": "String", "notes": "String", "recall": "Boolean", "not_checked": "String", "group": "Int64"}, "modules": [{"module_id": "M001", "status": "graded", "grade": "A", "reason": "A: SOH 92.0 %, no limit missed", "capacity_ah": 29.447655325598856, "energy_wh": 107.11992424259385, "soh_pct": 92.02392289249643, "soh_low_pct": 91.0252145137936, "soh_high_pct": 93.02263127119924, "soh_source": "measured", "resistance_ohm": 0.0029045201896977556, "ocv_v": 3.5681329299312514, "soc_pct": 20.9925717472776, "channel_hours": 2.118209168935741, "capacity_low_ah": 29.128068644413954, "capacity_high_ah": 29.767242006783757, "test_c_rate": 1.0006103515625, "temperature_c": 25.85, "resistance_source": "pulse", "ocv_low_v": 3.5502464546031374, "ocv_high_v": 3.5860194052593655, "arrival_ocv_v": 3.6539923095703126, "soc_low_pct": 20.49911565919216, "soc_high_pct": 21.486027835363043, "soc_source": "coulomb", "self_discharge_mv_per_day": -0.01846191406249531, "appearance": "ok", "audit": false, "channel_hours_saved": 8.788093505333677, "channel": "1", "tested_at": "2026-12-21T17:24:47+00:00", "group": 1}]}');
CREATE TABLE battgrade_results (
	id INTEGER NOT NULL, 
	module_id TEXT NOT NULL, 
	run_id INTEGER NOT NULL, 
	figures JSON NOT NULL, 
	evidence JSON NOT NULL, 
	PRIMARY KEY (id), 
	FOREIGN KEY(run_id) REFERENCES battgrade_runs (id)
);
INSERT INTO "battgrade_results" VALUES(1,'M001',1,'{"module_id": "M001", "status": "graded", "grade": "A", "reason": "A: SOH 92.0 %, no limit missed", "capacity_ah": 29.447655325598856, "energy_wh": 107.11992424259385, "soh_pct": 92.02392289249643, "soh_low_pct": 91.0252145137936, "soh_high_pct": 93.02263127119924, "soh_source": "measured", "resistance_ohm": 0.0029045201896977556, "ocv_v": 3.5681329299312514, "soc_pct": 20.9925717472776, "channel_hours": 2.118209168935741, "capacity_low_ah": 29.128068644413954, "capacity_high_ah": 29.767242006783757, "test_c_rate": 1.0006103515625, "temperature_c": 25.85, "resistance_source": "pulse", "ocv_low_v": 3.5502464546031374, "ocv_high_v": 3.5860194052593655, "arrival_ocv_v": 3.6539923095703126, "soc_low_pct": 20.49911565919216, "soc_high_pct": 21.486027835363043, "soc_source": "coulomb", "self_discharge_mv_per_day": -0.01846191406249531, "appearance": "ok", "audit": false, "channel_hours_saved": 8.788093505333677, "channel": "1", "tested_at": "2026-12-21T17:24:47+00:00"}','{"graded": 1797873883.0, "first_graded": 1797873883.0, "measured": 1797873887.0, "to_the_day": false, "file_time": 1797873887.0, "inputs": [], "samples": ["0a71a39ecfecef3bf4bf", "5196153c6701e45be908", "54b3faec8c898ed39ba0", "6ad9f622518889e7ce44", "cf140b757b01c78f9119"], "screened": {"barred": null, "held": null, "lasting": null, "capacity_ah": 29.447655325598856, "ocv_v": 3.5681329299312514}, "entry": {"appearance": "ok", "insulation_mohm": 1872.0, "earlier_ocv_v": 3.6539, "rest_days": 5.0}, "readings": [], "is_test": true, "remarked": false}');
INSERT INTO "battgrade_results" VALUES(2,'M002',1,'{"module_id": "M002", "status": "graded", "grade": "A", "reason": "A: SOH 93.6 %, no limit missed", "capacity_ah": 29.940262030101703, "energy_wh": 109.09989702414723, "soh_pct": 93.56331884406782, "soh_low_pct": 92.54794942019757, "soh_high_pct": 94.57868826793808, "soh_source": "measured", "resistance_ohm": 0.0027321306064579057, "ocv_v": 3.568663214719998, "soc_pct": 20.99310033875441, "channel_hours": 2.1576727608705193, "capacity_low_ah": 29.61534381446322, "capacity_high_ah": 30.265180245740186, "test_c_rate": 1.000885009765625, "temperature_c": 26.8, "resistance_source": "pulse", "ocv_low_v": 3.5515797075873206, "ocv_high_v": 3.5857467218526757, "arrival_ocv_v": 3.6418414306640625, "soc_low_pct": 20.49964425066897, "soc_high_pct": 21.48655642683985, "soc_source": "coulomb", "self_discharge_mv_per_day": 0.13171386718751066, "appearance": "ok", "audit": false, "channel_hours_saved": 8.841763368468968, "channel": "2", "tested_at": "2026-12-21T17:24:47+00:00"}','{"graded": 1797873883.0, "first_graded": 1797873883.0, "measured": 1797873887.0, "to_the_day": false, "file_time": 1797873887.0, "inputs": [], "samples": ["256c9024802feef01f7e", "57db18e543ce6cf87bcb", "5feef21260bdfafa1f73", "a408f6dfc4e32c1b985b", "b68165343dbaa31f09fd"], "screened": {"barred": null, "held": null, "lasting": null, "capacity_ah": 29.940262030101703, "ocv_v": 3.568663214719998}, "entry": {"appearance": "ok", "insulation_mohm": 628.0, "earlier_ocv_v": 3.6425, "rest_days": 5.0}, "readings": [], "is_test": true, "remarked": false}');
CREATE TABLE battgrade_runs (
	id INTEGER NOT NULL, 
	digest TEXT NOT NULL, 
	facts JSON NOT NULL, 
	PRIMARY KEY (id), 
	UNIQUE (digest)
);
INSERT INTO "battgrade_runs" VALUES(1,'92a2329af0c9c38bf4c1175085b8b6a70f5fb1b5b91fbffc7ea1417685f100bb','{"name": "run", "folder": "tests/stored/format_1/run", "simulated": true, "module": {"name": "Pouch cell, 32 Ah", "rated_ah": 32.0, "v_min": 3.0, "v_max": 4.2, "series": 1, "resistance_ohm": null, "ocv": null, "alpha": null, "beta": null}, "grading": {"grades": {"A": {"min_soh_pct": 80.0, "max_resistance_ratio": 2.0, "max_resistance_ohm": null, "max_imbalance_mv": 80.0, "max_self_discharge_mv_per_day": 2.0, "appearance": ["ok", "good", "clean", "fine", "normal", "intact", "pass", "no damage", "undamaged"]}, "B": {"min_soh_pct": 70.0, "max_resistance_ratio": 2.5, "max_resistance_ohm": null, "max_imbalance_mv": 120.0, "max_self_discharge_mv_per_day": 3.0, "appearance": ["scratched", "scuffed", "dirty", "worn"]}, "C": {"min_soh_pct": 60.0, "max_resistance_ratio": 3.5, "max_resistance_ohm": null, "max_imbalance_mv": 200.0, "max_self_discharge_mv_per_day": 5.0, "appearance": ["dented"]}}, "rejected_appearance": ["damaged", "swollen", "swelling", "bulging", "leaking", "leakage", "cracked", "punctured", "crushed", "broken", "burnt", "melted", "corroded", "corrosion", "bad", "fail", "ng"], "min_insulation_mohm": 1.0, "min_rest_fraction": 0.85, "max_rest_fraction": 1.02, "max_misgrade_pct": 2.0}, "columns": {"module_id": "String", "status": "String", "grade": "String", "reason": "String", "capacity_ah": "Float64", "energy_wh": "Float64", "soh_pct": "Float64", "soh_low_pct": "Float64", "soh_high_pct": "Float64", "soh_source": "String", "resistance_ohm": "Float64", "ocv_v": "Float64", "soc_pct": "Float64", "channel_hours": "Float64", "capacity_low_ah": "Float64", "capacity_high_ah": "Float64", "test_c_rate": "Float64", "temperature_c": "Float64", "resistance_source": "String", "resistance_ratio": "Float64", "ocv_low_v": "Float64", "ocv_high_v": "Float64", "arrival_ocv_v": "Float64", "soc_low_pct": "Float64", "soc_high_pct": "Float64", "soc_source": "String", "imbalance_mv": "Float64", "weakest_cell": "Int64", "self_discharge_mv_per_day": "Float64", "appearance": "String", "remaining_cycles": "Float64", "remaining_cycles_low": "Float64", "remaining_cycles_high": "Float64", "estimated_soh_pct": "Float64", "estimated_grade": "String", "audit": "Boolean", "channel_hours_saved": "Float64", "channel": "String", "tested_at": "String", "notes": "String"}}');
CREATE INDEX ix_battgrade_events_module_id ON battgrade_events (module_id);
CREATE INDEX battgrade_by_expiry ON battgrade_modules (state, expires);
CREATE INDEX battgrade_by_pack ON battgrade_modules (pack_serial);
CREATE INDEX ix_battgrade_packs_plan ON battgrade_packs ("plan");
CREATE INDEX ix_battgrade_results_module_id ON battgrade_results (module_id);
COMMIT;
