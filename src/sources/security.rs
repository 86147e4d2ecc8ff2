//! The types of feed entry whose effect no listing shows, so that each entry is reported by itself. They cover whatever
//! opens or widens a way to the console, the API or the data, or a way for data to leave. docs/feed.md says why each
//! other type is left out.

use super::FeedTypes;
use crate::model::{Effect, Severity, SeverityRule};

const fn critical(description: &'static str) -> Effect {
    Effect::Security(SeverityRule::Always(Severity::Critical), description)
}

const fn warning(description: &'static str) -> Effect {
    Effect::Security(SeverityRule::Always(Severity::Warning), description)
}

const fn info(description: &'static str) -> Effect {
    Effect::Security(SeverityRule::Always(Severity::Info), description)
}

/// The severity depends on whether the entry's address is an open range.
const fn by_address(description: &'static str) -> Effect {
    Effect::Security(SeverityRule::ByAddress, description)
}

pub const ON_EITHER_FEED: FeedTypes = &[
    ("API_KEY_ACCESS_LIST_ENTRY_ADDED", by_address("an API key may be used from another address")),
    ("SERVICE_ACCOUNT_ACCESS_LIST_ENTRY_ADDED", by_address("a service account may be used from another address")),
    // With its last entry gone, a credential works from anywhere.
    ("API_KEY_ACCESS_LIST_ENTRY_DELETED", warning("an address was taken off an API key's access list")),
    ("SERVICE_ACCOUNT_ACCESS_LIST_ENTRY_DELETED", warning("an address was taken off a service account's access list")),
    ("API_KEY_UI_IP_ACCESS_LIST_INHERITANCE_ENABLED", warning("an API key now inherits the console's IP access list")),
    (
        "API_KEY_UI_IP_ACCESS_LIST_INHERITANCE_DISABLED",
        warning("an API key no longer inherits the console's IP access list"),
    ),
    (
        "SERVICE_ACCOUNT_UI_IP_ACCESS_LIST_INHERITANCE_ENABLED",
        warning("a service account now inherits the console's IP list"),
    ),
    (
        "SERVICE_ACCOUNT_UI_IP_ACCESS_LIST_INHERITANCE_DISABLED",
        warning("a service account no longer inherits the console's IP list"),
    ),
];

pub const ON_ORG_FEED: FeedTypes = &[
    // Federation. In spite of their names, the first three are not about the organization's settings.
    ("ORG_SETTINGS_CONFIGURED", warning("federation was set up, with the roles that everyone gets on signing in")),
    ("ORG_SETTINGS_UPDATED", warning("federation was changed, which can give roles to everyone who signs in")),
    ("ORG_SETTINGS_DELETED", warning("the organization was disconnected from its federation")),
    ("FEDERATION_SETTINGS_CREATED", warning("federation settings were created")),
    ("FEDERATION_SETTINGS_UPDATED", warning("federation settings were changed")),
    ("FEDERATION_SETTINGS_DELETED", warning("federation settings were deleted")),
    ("ROLE_MAPPING_CREATED", warning("a role mapping was created, which gives roles to a directory group")),
    ("ROLE_MAPPING_UPDATED", warning("a role mapping was changed, which gives roles to a directory group")),
    ("ROLE_MAPPING_DELETED", warning("a role mapping was deleted")),
    ("IDENTITY_PROVIDER_CREATED", warning("an identity provider was added")),
    ("IDENTITY_PROVIDER_UPDATED", warning("an identity provider was changed")),
    ("IDENTITY_PROVIDER_DELETED", warning("an identity provider was deleted")),
    ("IDENTITY_PROVIDER_ACTIVATED", warning("an identity provider was switched on")),
    ("IDENTITY_PROVIDER_DEACTIVATED", warning("an identity provider was switched off")),
    ("IDENTITY_PROVIDER_JWKS_REVOKED", warning("an identity provider's signing keys were revoked")),
    ("OIDC_IDENTITY_PROVIDER_ENABLED", warning("an OIDC identity provider was switched on")),
    ("OIDC_IDENTITY_PROVIDER_DISABLED", warning("an OIDC identity provider was switched off")),
    ("OIDC_IDENTITY_PROVIDER_UPDATED", warning("an OIDC identity provider was changed")),
    ("DOMAIN_CREATED", warning("a domain was added to the federation")),
    ("DOMAIN_VERIFIED", warning("a domain of the federation was verified")),
    ("DOMAIN_DELETED", warning("a domain was taken out of the federation")),
    ("DOMAINS_ASSOCIATED", warning("domains were tied to an identity provider")),
    (
        "RESTRICT_ORG_MEMBERSHIP_DISABLED",
        critical("the federation's users may now join or create organizations outside it"),
    ),
    ("RESTRICT_ORG_MEMBERSHIP_ENABLED", info("the federation's users are now kept to its organizations")),
    // The console and the API.
    ("ORG_UI_IP_ACCESS_LIST_DISABLED", critical("the console's IP access list was switched off")),
    ("ORG_UI_IP_ACCESS_LIST_ENABLED", info("the console's IP access list was switched on")),
    ("ORG_EDITED_UI_IP_ACCESS_LIST_ENTRIES", warning("the console's IP access list was edited")),
    ("RESOURCE_POLICY_CREATED", warning("a resource policy was created")),
    ("RESOURCE_POLICY_MODIFIED", warning("a resource policy was changed")),
    ("RESOURCE_POLICY_DELETED", critical("a resource policy was deleted")),
    ("SANDBOX_ENABLED_FOR_ORG", warning("new users now get a sandbox project of their own")),
    // Applications and other companies.
    ("ORG_DELEGATION_SETTINGS_UPDATED", warning("what applications may do on behalf of users was changed")),
    ("OAUTH_CLIENT_CREATED", warning("an OAuth application was registered")),
    ("OAUTH_CLIENT_UPDATED", warning("an OAuth application was changed")),
    ("OAUTH_CLIENT_SECRET_CREATED", warning("an OAuth application got a new secret")),
    ("OAUTH_USER_CONSENT_GRANTED", warning("a user let an application act for them")),
    ("ORG_CONNECTED_TO_VERCEL", warning("the organization was connected to Vercel")),
    ("ORG_CONNECTED_TO_MLAB", warning("the organization was connected to mLab")),
    ("ORG_DATA_SHARING_AI_MODELS_ENABLED", warning("data sharing for AI models was switched on")),
    ("SHADOW_CLUSTER_ORG_OPT_IN", warning("the organization opted in to shadow clusters, which replay its workload")),
];

pub const ON_PROJECT_FEED: FeedTypes = &[
    // MongoDB's staff.
    ("EMPLOYEE_ACCESS_GRANTED", critical("MongoDB staff were granted access to a cluster")),
    ("EMPLOYEE_ACCESS_REVOKED", info("the access of MongoDB staff to a cluster was revoked")),
    ("RESTRICTED_EMPLOYEE_ACCESS_BYPASS", critical("MongoDB staff were given the infrastructure for 24 hours")),
    ("REVOKED_EMPLOYEE_ACCESS_BYPASS", info("the access of MongoDB staff to the infrastructure was revoked")),
    ("DEVICE_SYNC_DEBUG_ACCESS_GRANTED", critical("MongoDB staff were granted access to Device Sync data")),
    ("DEVICE_SYNC_DEBUG_X509_CERT_CREATED", warning("a certificate was made for debugging Device Sync")),
    (
        "HOST_X509_CERTIFICATE_CERTIFICATE_GENERATED_FOR_SUPPORT_ACCESS",
        warning("a certificate was made for MongoDB support"),
    ),
    ("SSH_KEY_NDS_HOST_ACCESS_GRANTED", warning("MongoDB staff were granted SSH access to a host")),
    ("SSH_KEY_NDS_HOST_ACCESS_LEVEL_CHANGED", warning("the SSH access of MongoDB staff to a host was changed")),
    ("EMPLOYEE_DOWNLOADED_CLUSTER_LOGS", warning("MongoDB staff downloaded a cluster's logs")),
    // Signing in to the data.
    ("MONGODB_USER_X509_CERT_CREATED", warning("an X.509 certificate was issued for a database user")),
    ("CUSTOMER_X509_CRL_UPDATED", warning("the list of revoked X.509 certificates was changed")),
    ("USER_SECURITY_SETTINGS_UPDATED", warning("the LDAP or X.509 settings for database users were changed")),
    ("DATA_EXPLORER_ENABLED", warning("Data Explorer was switched on, which shows the data in the console")),
    ("GROUP_CHARTS_ACTIVATED", warning("Charts was switched on, which reads the data")),
    ("AI_MODELS_APIS_API_KEY_CREATED", warning("a key for the AI model APIs was created")),
    ("CLUSTER_LINKED_TO_VERCEL", warning("a cluster was linked to Vercel")),
    ("DATA_API_SETUP_FOR_VERCEL", warning("the Data API was set up for Vercel")),
    // Networks.
    ("PEER_CREATED", warning("an AWS network was peered")),
    ("PEER_UPDATED", warning("the peering with an AWS network was changed")),
    ("AZURE_PEER_CREATED", warning("an Azure network was peered")),
    ("AZURE_PEER_UPDATED", warning("the peering with an Azure network was changed")),
    ("GCP_PEER_CREATED", warning("a Google Cloud network was peered")),
    ("GCP_PEER_UPDATED", warning("the peering with a Google Cloud network was changed")),
    ("ENDPOINT_SERVICE_CREATED", warning("a private endpoint service was created")),
    ("INTERFACE_ENDPOINT_CREATED", warning("a private endpoint was added")),
    (
        "CROSS_REGION_SUPPORTED_REGION_MODIFIED",
        warning("the regions that may reach a private endpoint service were changed"),
    ),
    ("TENANT_ENDPOINT_CREATED", warning("a private endpoint was added to a serverless instance")),
    ("PRIVATE_NETWORK_ENDPOINT_ENTRY_ADDED", warning("a private endpoint was added for Data Federation")),
    ("PRIVATE_NETWORK_ENDPOINT_ENTRY_UPDATED", warning("a private endpoint for Data Federation was changed")),
    ("HOST_EXPOSED", warning("Atlas found a host exposed to the internet")),
    // Cloud accounts. Atlas updates a role by itself whenever something begins or ceases to use it.
    ("CLOUD_PROVIDER_ACCESS_AWS_IAM_ROLE_ADDED", warning("an AWS IAM role was added for Atlas to use")),
    ("CLOUD_PROVIDER_ACCESS_AWS_IAM_ROLE_UPDATED", info("an AWS IAM role that Atlas uses was updated")),
    ("CLOUD_PROVIDER_ACCESS_AWS_IAM_ROLE_DELETED", warning("an AWS IAM role that Atlas used was removed")),
    (
        "CLOUD_PROVIDER_ACCESS_AZURE_SERVICE_PRINCIPAL_ADDED",
        warning("an Azure service principal was added for Atlas to use"),
    ),
    (
        "CLOUD_PROVIDER_ACCESS_AZURE_SERVICE_PRINCIPAL_UPDATED",
        info("an Azure service principal that Atlas uses was updated"),
    ),
    (
        "CLOUD_PROVIDER_ACCESS_AZURE_SERVICE_PRINCIPAL_DELETED",
        warning("an Azure service principal that Atlas used was removed"),
    ),
    ("CLOUD_PROVIDER_ACCESS_GCP_SERVICE_ACCOUNT_ADDED", warning("a Google service account was added for Atlas to use")),
    ("CLOUD_PROVIDER_ACCESS_GCP_SERVICE_ACCOUNT_UPDATED", info("a Google service account that Atlas uses was updated")),
    (
        "CLOUD_PROVIDER_ACCESS_GCP_SERVICE_ACCOUNT_DELETED",
        warning("a Google service account that Atlas used was removed"),
    ),
    // Ways for data to leave.
    ("BUCKET_CREATED_AUDIT", warning("a bucket was added for exporting snapshots")),
    ("CPS_RESTORE_REQUESTED_AUDIT", warning("a restore or download of a backup was requested")),
    ("TENANT_RESTORE_REQUESTED_AUDIT", warning("a restore of a shared cluster's backup was requested")),
    ("TENANT_SNAPSHOT_DOWNLOAD_REQUESTED_AUDIT", warning("a download of a shared cluster's backup was requested")),
    ("FEDERATED_DATABASE_CREATED", warning("a federated database was created")),
    ("FEDERATED_DATABASE_UPDATED", warning("a federated database was changed")),
    ("QUERY_ENGINE_TENANT_CREATED", warning("a Data Federation instance was created")),
    ("QUERY_ENGINE_TENANT_UPDATED", warning("a Data Federation instance was changed")),
    ("STREAM_TENANT_CONNECTION_CREATED", warning("a connection was added for stream processing")),
    ("STREAM_TENANT_CONNECTION_UPDATED", warning("a connection for stream processing was changed")),
    ("INTEGRATION_CONFIGURED", warning("an integration with another service was set up")),
    ("PUSH_BASED_LOG_EXPORT_ENABLED", warning("logs are now exported to a bucket")),
    ("PUSH_BASED_LOG_EXPORT_CONFIGURATION_UPDATED", warning("the export of logs to a bucket was changed")),
    ("LOG_STREAMING_ENABLED", warning("logs are now exported as a stream")),
    ("LOG_STREAMING_CONFIGURATION_UPDATED", warning("the export of logs as a stream was changed")),
    ("DATADOG_LOG_STREAMING_ENABLED", warning("logs are now exported to Datadog")),
    ("DATADOG_LOG_STREAMING_CONFIGURATION_UPDATED", warning("the export of logs to Datadog was changed")),
    ("SPLUNK_LOG_STREAMING_ENABLED", warning("logs are now exported to Splunk")),
    ("SPLUNK_LOG_STREAMING_CONFIGURATION_UPDATED", warning("the export of logs to Splunk was changed")),
    ("S3_LOG_STREAMING_ENABLED", warning("logs are now exported to S3")),
    ("S3_LOG_STREAMING_CONFIGURATION_UPDATED", warning("the export of logs to S3 was changed")),
    ("AZURE_LOG_STREAMING_ENABLED", warning("logs are now exported to Azure")),
    ("AZURE_LOG_STREAMING_CONFIGURATION_UPDATED", warning("the export of logs to Azure was changed")),
    ("GCP_LOG_STREAMING_ENABLED", warning("logs are now exported to Google Cloud")),
    ("GCP_LOG_STREAMING_CONFIGURATION_UPDATED", warning("the export of logs to Google Cloud was changed")),
    ("OTEL_LOG_STREAMING_ENABLED", warning("logs are now exported over OpenTelemetry")),
    ("OTEL_LOG_STREAMING_CONFIGURATION_UPDATED", warning("the export of logs over OpenTelemetry was changed")),
    // Controls that detect or limit harm.
    ("AUDIT_LOG_CONFIGURATION_UPDATED", warning("database auditing was changed")),
    ("STREAMS_AUDIT_LOG_CONFIGURATION_UPDATED", warning("the auditing of stream processing was changed")),
    ("STREAM_TENANT_AUDIT_LOGS_DELETED", warning("audit logs of stream processing were deleted")),
    ("ALERT_CONFIG_DISABLED_AUDIT", warning("one of Atlas's alerts was switched off")),
    ("ALERT_CONFIG_DELETED_AUDIT", warning("one of Atlas's alerts was deleted")),
    ("ENCRYPTION_AT_REST_CONFIGURATION_UPDATED", warning("encryption at rest was changed")),
    ("CPS_DATA_PROTECTION_DISABLED", critical("the backup compliance policy was switched off")),
];
