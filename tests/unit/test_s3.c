/* The parts of the S3 driver that no local server exercises: AWS's host names and documents. */
#include "base/store/s3/config.h"
#include "base/store/s3/xml.h"
#include "tests/unit/unit.h"

static void assert_host(const char *setting, const char *bucket, const char *region,
                        const char *expected)
{
    char *const environment[] = {"HOME=/nonexistent", (char *)setting, NULL};
    struct s3_config config;
    SCOPED_BUF host = {0};

    assert_ok(s3_config_load(environment, &config));
    assert_true(config.secure);
    s3_config_host(&config, bucket, region, &host);
    assert_string_equal(buf_string(&host), expected);
}

static void test_hosts(UNUSED void **state)
{
    assert_host(NULL, "images", "us-east-1", "images.s3.us-east-1.amazonaws.com");
    assert_host(NULL, "images", "cn-north-1", "images.s3.cn-north-1.amazonaws.com.cn");
    assert_host(NULL, "images.example", "eu-west-1", "s3.eu-west-1.amazonaws.com");
    assert_host(NULL, "Old_Name", "us-east-1", "s3.us-east-1.amazonaws.com");
    assert_host("DELTAFS_S3_ADDRESSING=path", "images", "eu-west-1", "s3.eu-west-1.amazonaws.com");
    assert_host("AWS_ENDPOINT_URL=s3.example.com:9000", "images", "auto", "s3.example.com:9000");
    assert_host("AWS_ENDPOINT_URL_S3=https://example.com:443/", "images", "auto", "example.com");
}

static void test_listing(UNUSED void **state)
{
    const char *document =
        "<?xml version='1.0' encoding='UTF-8'?>\n"
        "<ListBucketResult xmlns='http://s3.amazonaws.com/doc/2006-03-01/'>\n"
        " <Contents><Key>a+b%2Bc&amp;%C3%A9</Key><LastModified>2009-10-12T17:50:30.250Z"
        "</LastModified><Size>5000000000</Size><Owner><ID>1</ID></Owner></Contents>\n"
        " <IsTruncated>true</IsTruncated><EncodingType>url</EncodingType>\n"
        "</ListBucketResult>";
    SCOPED(store_page_free) struct store_page page = {0};

    assert_ok(s3_parse_listing(span_of_string(document), &page));
    assert_int_equal(page.entries.count, 1);
    assert_string_equal(page.entries.items[0].key, "a b+c&\xc3\xa9");
    assert_int_equal(page.entries.items[0].size, 5000000000);
    assert_int_equal(page.entries.items[0].modified, 1255369830250000000);
    assert_string_equal(page.next, "ma b+c&\xc3\xa9");

    for (size_t size = 0; size < strlen(document); size++) {
        store_page_free(&page);
        assert_int_equal(s3_parse_listing(span_of(document, size), &page), -EAGAIN);
    }
}

static void test_doubtful_listings(UNUSED void **state)
{
#define LISTING(inside)                                                                            \
    "<ListBucketResult><IsTruncated>false</IsTruncated>" inside "</ListBucketResult>"
    const char *const documents[] = {
        "<html/>",
        "<ListBucketResult/>",
        "<!DOCTYPE a [<!ENTITY b 'c'>]>" LISTING(""),
        LISTING("<Contents><Key>a</Key><Size>1</Size></Contents>"),
        LISTING("<Contents><Key>a</Key><Size>-1</Size>"
                "<LastModified>2009-10-12T17:50:30Z</LastModified></Contents>"),
        LISTING("<a><a><a><a><a><a><a><a/></a></a></a></a></a></a></a>"),
    };

    for (size_t i = 0; i < COUNT_OF(documents); i++) {
        SCOPED(store_page_free) struct store_page page = {0};
        assert_int_equal(s3_parse_listing(span_of_string(documents[i]), &page), -EAGAIN);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_hosts),
        cmocka_unit_test(test_listing),
        cmocka_unit_test(test_doubtful_listings),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
