//! Keeps the health checks true.

use lossfold_service::Health;
use tokio::sync::watch;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

/// Each name that can be asked about, and the least that it needs of the store. The empty one is the whole server. That
/// serves on with a full store, since its callers must still reach it to read and to delete.
const SERVICES: [(&str, Health); 7] = [
    ("", Health::Full),
    ("lossfold.v1.RiskService", Health::Failed),
    ("lossfold.v1.TableService", Health::Failed),
    ("lossfold.v1.BookService", Health::Full),
    ("lossfold.v1.LiveBookService", Health::Full),
    ("lossfold.v1.JobService", Health::Full),
    ("writes", Health::Sound),
];

/// `store` is `None` once the server drains.
pub async fn report(health: &HealthReporter, store: Option<Health>) {
    for (name, least) in SERVICES {
        let status = if store >= Some(least) { ServingStatus::Serving } else { ServingStatus::NotServing };
        health.set_service_status(name, status).await;
    }
    health.set_service_status("live", ServingStatus::Serving).await;
    metrics::gauge!("lossfold_ready").set(u8::from(store >= Some(Health::Full)));
    metrics::gauge!("lossfold_store_full").set(u8::from(store == Some(Health::Full)));
}

/// Reports each change from what was last reported of the store. It never ends.
pub async fn follow(health: &HealthReporter, mut store: watch::Receiver<Health>, mut last: Health) {
    while let Ok(now) = store.wait_for(|&now| now != last).await.map(|now| *now) {
        last = now;
        report(health, Some(now)).await;
    }
    std::future::pending().await
}
